"""Findings in words."""

import numpy as np

from qpfit.anisotropy import Anisotropy
from qpfit.fitting.assumptions import Assumptions
from qpfit.fitting.judgement.findings import Finding, Remedy, What
from qpfit.measurements.series import SIGNED
from qpfit.units import LENGTH, MASS, Dimension, Units, attach
from qpfit.wording import percent

# {size} is the finding's size, and {share} the same as a percentage. {where} is its radii. {advice} marks
# where a sentence turns to what can be done.
SENTENCES = {
    What.LAW_MATCHED: "The model matches the density to {size:.1e} over {where}.",
    What.LAW_MISSED: "The model {law_miss}",
    What.CLOSEST_TO_LAW: "The closest physical model {law_miss}",
    What.BETA_MATCHED: (
        "The model matches the density to {density_error:.1e} and beta to {beta_error:.1e} over {where}."
    ),
    What.BETA_NEARLY: (
        "The model misses at {where}, by up to {density_error:.2g} in ln(density) and {beta_error:.2g} in beta."
    ),
    What.BETA_MISSED: (
        "The closest physical model misses at {where}, by up to {density_error:.2g} in ln(density) and "
        "{beta_error:.2g} in beta. No sum of qpfit's libraries with F >= 0 has this density and anisotropy: {cause}"
    ),
    What.BETA_UNREACHED: "beta is too radial, or changes too fast, for this density at {where}.",
    What.MASS_MISPLACED: (
        "The model puts {share} of the particles' mass on the wrong orbits, where noise alone gives {noise_share}."
    ),
    What.MISCOUNTED: (
        "The model's mass within {where} is {size:.3g} times that of the particles. They follow no smooth profile "
        "there, as with a subhalo or a hole."
    ),
    What.UNBOUND: "{share} of the particles' mass within the fitted radii is unbound in the model's potential.",
    What.FOREGROUND: (
        "By their velocities, {members:.0f} of the {stars} stars in {source} are members; the others count as "
        "foreground."
    ),
    What.NO_GALAXY: (
        "No galaxy stands out among the velocities in {source}. The best answer, {peak}, is what the Milky Way's stars "
        "or chance would give. {advice}If you know the system's velocity, give systemic_velocity (--systemic-velocity)."
    ),
    What.NOT_AT_HINT: (
        "No system stands out in {source} near the systemic_velocity that was given; the best answer is {peak}. "
        "{advice}Check that velocity, its frame and the centre, or give the members as a membership column."
    ),
    What.TWO_ANSWERS: (
        "Two answers are about as likely in {source}: {peak}, which was fitted, and {rival}. {advice}Choose with "
        "systemic_velocity (--systemic-velocity)."
    ),
    What.LIKE_THE_FIELD: (
        "The members in {source}, {peak}, are as hot as the Milky Way's own stars, and may be those. {advice}If they "
        "are one system, confirm it with systemic_velocity (--systemic-velocity)."
    ),
    What.LISTS_DIFFER: (
        "The members in {source} are {peak}, but those in {other} are {rival}. {advice}Unless the lists are in "
        "different frames, one is not the system: give systemic_velocity (--systemic-velocity)."
    ),
    What.DENSITY_FROM_SPECTRA: (
        "Nothing else gave the tracer's density, so it comes from the radii of the stars in {source}. Stars are seldom "
        "chosen for spectra alike at every radius, and the size and the mass are then wrong. {advice}Add a law "
        "(--profile), photometry or a table; or, if they were, say so with complete=True (--complete)."
    ),
    What.OFF_CENTRE: (
        "The stars in {source} gather at --center {place}, which is {size:.2g} times their own median radius from the "
        "centre that was taken."
    ),
    What.FAR_OUT: (
        "Half of the members in {source}, {peak}, lie beyond {size:.2g} half-light radii of the tracer, which has few "
        "stars there. {advice}They may belong to another system: check the tracer's size and the centre, or give "
        "systemic_velocity (--systemic-velocity)."
    ),
    What.PERSPECTIVE: (
        "The system's own {lacking} is unknown. Seen in different directions, 200 km/s of it would look like {share} "
        "of the squared dispersion at the outer stars in {source}: give it in systemic_velocity (--systemic-velocity)."
    ),
    What.STILL_FALLING: (
        "The mass cannot be trusted: {share} of the members in {source} lie beyond {where}, where an orbit takes "
        "longer than the age of the universe. They are still falling in, or are interlopers. {advice}Try --rmax "
        "{limit}, or --background fit."
    ),
    What.UNRESOLVED: (
        "The stars' dispersion is unresolved. {advice}Quote the upper limits: the prior's floor sets the best fit, its "
        "intervals and its bands."
    ),
    What.ROTATION: (
        "The line-of-sight velocities in {source} rise across the sky by {size:.2g} times their spread from one side "
        "to the other. Rotation or tides would do that, and the model has neither; so would a systemic proper motion "
        "that was not given."
    ),
    What.ROTATES: (
        "Rotation makes up {share} of the squared velocities in {source}. The model counts it as random motion, which "
        "is right for a sphere and a mean around each ring. A rotator is flattened, and rotates fastest along its "
        "major axis, so the mass may be off by about that share."
    ),
    What.RATIO_VARIES: "The dispersions depart smoothly from the model's, so its mass may be off beyond its error.",
    What.FREE_RATIO: (
        "The mass-to-light ratio is free over {where}, and levels off beyond. The data chose its prior: a logarithmic "
        "slope with an rms of {inner:.2g} inside and {outer:.2g} outside. mass_scale is its mean. The model's density "
        "and F are the tracer's, times that mean; dynamical_mass gives the mass."
    ),
    What.RATIO_OR_BETA: (
        "One kind of dispersion cannot tell a varying mass-to-light ratio from anisotropy, so the priors divide the "
        "two, and the mass may be off by well over its error. Add proper motions, or compare fits with a given beta."
    ),
    What.RATIO_RISES: (
        "The mass-to-light ratio rises outwards by a factor of {size:.2g}. Dark matter would do that; so would outer "
        "dispersions that hold field stars or escapers, and the mass is then too high. Compare a fit without them."
    ),
    What.RATIO_CONTINUED: (
        "{share} of the mass lies beyond the dispersions, where its ratio to the light is not measured. Quote "
        "dynamical_mass within {where}, and not the total."
    ),
    What.HOST_CONFLICT: (
        "The host in {source} comes from its {used} column. Its {column} column implies {size:.2g} times that mass, "
        "and was not used. If that one describes the host, give it in a table of its own."
    ),
    What.HOST_CONTINUED: (
        "The host in {source} is extrapolated outside {where}, but {inner_share} of the model's mass lies further in "
        "and {outer_share} further out. The dispersions there depend on that extrapolation."
    ),
    What.HOST_POINT_MASS: (
        "The mass of the host in {source} levels off inwards, so it was given a point mass of {mass}. If that is only "
        "the noise of its first rows, give their errors or leave them out."
    ),
    What.HOST_COLUMNS: (
        "The host in {source} was fitted without errors, but {names} may hold them. To use one, name it {wanted}."
    ),
    What.NOT_USED: (
        "Not used, although it could change the result: {names}. Give each a role (columns=, --columns) if it has one, "
        "or else list it under the role ignore."
    ),
    What.UNKNOWN_BAND: (
        "The Sun's magnitude is not known in the band {band} of {source}, so that in V was used, and luminosities and "
        "mass-to-light ratios are off by a constant factor. {advice}Give solar_magnitude (--solar-magnitude)."
    ),
    What.DISTANCE_CONFLICT: (
        "The distance is {size:.3g} times the angular-diameter distance for {universe}, which is {expected}{likeness}. "
        "Lengths and masses scale with it. {advice}Leave it out, or give the right cosmology (--cosmology)."
    ),
    What.MASS_OR_BETA: (
        "One kind of dispersion cannot tell {names} from beta and mass_scale, and its prior favours values too small "
        "to matter. The intervals of beta and mass_scale may then be far too narrow. {advice}Add h4 or proper motions, "
        "or give that mass a prior (--prior)."
    ),
    What.REDSHIFT_CONFLICT: (
        "The members' velocities give a redshift of {size:.4g}, but {given:.4g} was used for the critical density and "
        "any distance. {advice}Leave out the redshift (--redshift) to use theirs."
    ),
    What.CURVE_IS_OWN: (
        "The v_circ in {source} was taken as that of the source's own mass, and the other masses pull on top of it. "
        "{advice}If it is the whole system's, subtract theirs in quadrature first."
    ),
    What.F_NOT_FIXED: (
        "A density and beta do not fix F: other F fit these tables as well, and the bands on F do not cover them all. "
        'Some of the mass is then on the wrong orbits, and less with anisotropy="free". For F itself, fit the '
        "particles."
    ),
    What.R200_BEYOND: "m200 and the like are not given: the data end inside R200, which would be near {where}.",
    What.FREE_FIT_FAILED: "The free fit did not converge, so this is the model with a four-parameter beta(r).",
    What.ONE_LIBRARY: "The four-parameter beta(r) meets the data within their noise, so the free fit kept it.",
    What.MONOTONIC_ERRORS: (
        "The masses' intervals are as wide as a monotonic beta(r) makes them. With bands they allow for the free one."
    ),
    What.DATA_MATCHED: (
        "The model fits the {quantity} with an rms of {size:.2g} in the logarithm, and meets all that was given within "
        "its noise."
    ),
    What.STARS_MATCHED: "The model meets the {quantity} and the stars' velocities within their noise.",
    What.SYSTEMATIC_MISS: "The closest physical model misses systematically. {data_miss}",
    What.MODEST_MISS: (
        "{data_miss} That is too much for noise, but a fit fails only if it is clearly off by more than {limit} over a "
        "factor of two in radius."
    ),
    What.SCATTERED: (
        "The rows of {series} scatter about the model by {size:.2g} times their errors, which is too much for noise."
    ),
    What.WIDE_SCATTER: (
        "The rows of {series} scatter about the model by a factor of {size:.2g}. {advice}If they mix data sets, choose "
        "one (--select); if the scatter is noise, give their errors or counts."
    ),
    What.INNER_MASS: (
        "The model follows the rows, but holds {size:.2g} times the inner mass of a smooth continuation of them; "
        '{advice}use basis="spline".'
    ),
    What.ERRORS_ENLARGED: "{series} is fitted worse than its errors allow; they were multiplied by {size:.2g}.",
    What.DISPERSIONS_OFFSET: (
        "The tabulated dispersions are {ratio} times the model's: the units are {wrong_units}, or the density "
        'column is not the whole mass. {advice}Use mass_scale="fit" (--mass-scale fit{also}), or add the other mass '
        "with external= (--external)."
    ),
    What.EXTERNAL_OFFSET: (
        "{advice}An external mass {size:.2g} times as large would explain that: use fit_external= (--fit-external "
        "mass{also})."
    ),
    What.UNSEEN_HALO: (
        '{advice}Unseen mass, such as a dark halo, would explain that: use halo="fit" (--halo fit{also}).'
    ),
    What.UNSEEN_HOLE: (
        "{advice}Unseen mass at the centre, such as a black hole, would explain that: fit it with external= and "
        "fit_external= (--external pointmass:mass={mass} --fit-external mass{also})."
    ),
    What.OTHER_ORBITS: (
        '{advice}Another anisotropy would explain that, and so might unseen mass: use anisotropy="fit" (--anisotropy '
        "fit)."
    ),
    What.FLOWING: (
        "The bins at {where} flow in or out, so they are not in equilibrium: {advice}leave them out with r_range "
        "(--rmax {radius}). If they are a satellite's debris, bound=True (--bound) removes that."
    ),
    What.OUTSKIRT: (
        "The density is steepest at {where}, and flattens again beyond. Around a halo that is its splashback radius, "
        "outside which lie infall and the mean density. They are in no equilibrium, and make the total mass and any "
        "sample meaningless: {advice}leave them out with r_range (--rmax {radius})."
    ),
    What.FLATTENED: (
        "The particles are not spherical: c/a is {size:.2f} within the half-mass radius. The model describes their "
        "average over spheres, and along any one axis the density and the dispersions differ from it. A large "
        "subhalo would give that too."
    ),
    What.SPINS: (
        "The particles rotate, with v/sigma = {size:.2f} within the half-mass radius. The model counts that as random "
        "tangential motion."
    ),
    What.CRITICAL_DENSITY: (
        "r200 holds 200 times the critical density, for {universe} (--cosmology, --redshift). It counts all the mass "
        "in the potential, as m200 and v_max do; the concentration is that of its dark parts, if it has any.{origin}"
    ),
    What.NO_OVERDENSITY: "There is no mass at the overdensity {name}: {reason}.",
    What.DEBRIS: (
        "{share} of the particles' mass is not bound to the rest, as with tidal debris. The model counts it, so its "
        "total mass and its size are not the object's: {advice}fit the bound particles with bound=True (--bound)."
    ),
    What.BOUND_CUT: (
        "The bound particles are still dense at {where}, where those that were given end, so bound_mass is too low. "
        "{advice}Give a larger region."
    ),
    What.DISTURBED: (
        "{advice}Tides would explain that, as they do near pericentre. The counted bound_mass and v_max still hold; "
        "for F, use a later snapshot, or the inner radii (--rmax)."
    ),
    What.SUBHALO: (
        "The circular speed peaks at {where}, and beyond the fitted radii it rises {size:.2g} times as high, as "
        "around a subhalo. v_max and the masses at an overdensity count all that mass. {advice}For a subhalo's own "
        "numbers, use bound=True (--bound)."
    ),
    What.UNRELAXED: (
        "By the usual criteria the particles within {where} are not relaxed: their centre of mass is off by {size:.2g} "
        "of that radius, where the limit is {most_offset}, and 2T/|U| is {ratio:.3g}, where it is {most_ratio}."
    ),
    What.GADGET_UNITS: (
        "The dispersions are {size:.3g} times the model's, and the root of G in Gadget's default units is 207. "
        '{advice}Give those units (--units "length=kpc,velocity=km/s,mass=1e10 Msun").'
    ),
    What.KIND_UNKNOWN: "What is dark decides {quantity}. {choice}",
    What.POTENTIALS_DIFFER: (
        "The populations ask for different potentials: {heavier} for {size:.2g} times the mass that {lighter} asks "
        "for, which would lower chi2 by {gain:.0f}. One may be out of equilibrium, rotate or be contaminated, or the "
        "masses may be too rigid. Fit each alone to see which."
    ),
    What.STARS_SHARED: (
        "{size:.0f} stars are in both {first} and {second}, and count twice, so the intervals are too narrow. If you "
        "cut a list of epochs, cut the stars' means instead."
    ),
    What.SYSTEMIC_DIFFER: (
        "The systemic velocities of {first} and {second} differ by {size:.2g} times their dispersion. Each was taken "
        "out, but check that both lists are of one system, and in one frame."
    ),
    What.FIELD_SEEN: (
        'With members="all", the stars in {source} are {peak}. But among them stands out a system of {rival}, and the '
        "others look like the field, which makes the mass too high. {advice}Leave out members (--members)."
    ),
    What.TWO_POPULATIONS: (
        "{first} and {second} disagree with each other by {share}, far beyond their errors, so no one model can meet "
        "both. {advice}Are they two populations? Then give each its own Population in qpfit.fit_system."
    ),
    What.ERRORS_MISSTATED: (
        "The stars with large errors in {source} look {look} than those with small ones, as if the errors were about "
        '{size:.3g} times those stated. That biases the mass. {advice}Use error_scale="fit" (--error-scale fit).'
    ),
    What.PARTS_DISAGREE: (
        "The potential in which {name} was fitted differs by up to {share} in mass from the one that the parts make."
    ),
    What.FLAT_TAIL: (
        "{series} levels off at {where}, and that flat tail, which was fitted as part of the object, holds {share} of "
        'its mass. {advice}If it is a background, use background="fit" (--background fit).'
    ),
    What.TOO_FAST: (
        "The circular speed reaches {size:.2g} times that of light, where Newton's gravity does not hold: "
        "{advice}check the units of the density, and the mass of each thing that it counts (mass_scale, --mass-scale)."
    ),
    What.NO_PROFILE: (
        "{series} is not a profile: it scatters by {share} from row to row, and does not fall with radius. {advice}If "
        "each row is a star, read it with read_stars (--stars); otherwise check which columns were read (--columns)."
    ),
    What.MASS_COLUMN_OFFSET: (
        "The mass column is {size:.3g} times the integral of the density column; only the density was fitted. If it "
        "is the mass within a projected radius, give it the role projected_mass (--columns)."
    ),
    What.IMPOSSIBLE: (
        "No model with F >= 0 has this density and anisotropy: {cause} This rules out the models that qpfit builds "
        "(a separable augmented density), not every possible DF."
    ),
    What.SLOPE_LIMIT: "the slope-anisotropy limit, -dln(rho)/dln(r) >= 2 beta(r), is broken at {where}.",
    What.ABRUPT_END: "the density ends too abruptly, or falls too slowly, for this anisotropy at the lowest energies.",
    What.NEGATIVE_F: "F would have to be negative for energies equal to psi at {where}.",
    What.NEGATIVE_F_AT_POINT_MASS: (
        "F would have to be negative for energies equal to psi at {where}. Around a point mass the density must rise "
        "at least as r^-(beta0 + 1/2)."
    ),
    What.INCONSISTENT: "The potential and the density agree only to {size:.1e}.",
    What.UNSTABLE: "The radial orbits are unstable, so the model will not stay spherical. {mode}",
    What.MODE_FROM_DATA: "That is the model's mode, which rests on its beta there; the data may allow a stable one.",
    What.STABILITY: "The model should form no bar that a simulation would show. {mode}",
    What.MASS_INSIDE: (
        "{share} of the mass lies inside the first row, so the potential and every dispersion depend on the "
        "extrapolation."
    ),
    What.MASS_OUTSIDE: (
        "{share} of the mass lies beyond the last row, so the total mass and the outer dispersions depend on the "
        "extrapolation."
    ),
    What.HALF_LIGHT_UNSURE: (
        "{share} of the light lies beyond the data, so R_half, at which masses are quoted, depends on the "
        "extrapolation. Check the background, or quote model.dynamical_mass at a radius within the data."
    ),
    What.LAW_CONTINUED: "Outside {where} the model continues as a power law.",
    What.LAW_ENDS: "Outside {where} the model continues as a power law, and ends at {edge}.",
    What.DATA_CONTINUED: (
        "The data cover {where}. Inwards the density slope tends to {inner_slope:g}, and outwards to "
        "{outer_slope:.3g}. Of the mass, {inner_share} lies further in and {outer_share} further out."
    ),
    What.SOLVER_REPLACED: (
        "{solver}'s answer failed the optimality check, so the active-set method (nnls) finished the fit."
    ),
    What.SIGNS_DROPPED: "No self-consistent model with signed weights was found, so the weights are non-negative.",
    What.NOT_CONVERGED: "The search stopped before it converged, so the model and its intervals may not be the best.",
    What.CHAIN_UNSETTLED: (
        "The posterior's chain did not converge, so the intervals and bands may be wrong: {advice}ask for more "
        "bands, free fewer parameters, or compare a run with another seed."
    ),
    What.BEST_ATYPICAL: (
        "The best model is not typical of the posterior, whose mass within {where} is {size:.2g} times as large. "
        "The priors decide between them, and the truth may be near either. {advice}Quote the medians, with bands, "
        "and say that the best fit differs; proper motions would narrow the gap."
    ),
    What.WIDE_DEGENERACY: "A model with {size:.2g} times the mass within {where} fits about as well.",
    What.HELD_BACK: (
        "The kinematics prefer an anisotropy for which F would be negative; the nearest with F >= 0 was taken."
    ),
    What.REFITS_FAILED: "{size:g} of the {asked} refits failed, so the bands may be too narrow.",
    What.POSITIVITY_DECIDES: (
        "F >= 0, and not the kinematics, limits {names} on one side. That rests on the tracer's density, above all "
        "on its inner slope."
    ),
    What.PRIOR_DECIDES: "Its prior ({prior}) sets {name} more than the data do.",
    What.AT_PRIOR_BOUND: "The best value of {name} lies on a bound of its prior ({prior}), so that bound sets it.",
    What.AGAINST_PRIOR: (
        "The data pull {name} {size:.1f} standard deviations from its prior ({prior}), so its estimate is a compromise "
        "between the two. {advice}Give it a wider one (priors=, --prior)."
    ),
    What.UNCONSTRAINED: "The data leave these unconstrained, so their values owe much to the prior: {names}.",
}
REMEDIES = {
    Remedy.NONE: "",
    Remedy.SIGNED_WEIGHTS: (
        'A DF exists, but for this falling beta non-negative weights do not reach it; use weights="signed".'
    ),
    Remedy.SPLINE_BASIS: 'A DF exists, but the paper\'s components do not reach it; use basis="spline".',
    Remedy.FIT_AS_TABLE: "The density may have a kink, a jump or numerical noise there; if so, fit it as a table.",
    Remedy.CUT_RADII: (
        "No smooth equilibrium follows them there: the system may be disturbed, or the data unresolved or "
        "contaminated. Leave those radii out with r_range (--rmin, --rmax)."
    ),
    Remedy.RIPPLES: "Real systems show such ripples about any smooth equilibrium.",
    Remedy.HOST_ROWS: "No smooth, positive density follows that host's rows there: check them, or leave them out.",
    Remedy.WIDER_PRIOR: "The data strain the prior on {names}: check its unit, or widen it (priors=, --prior).",
    Remedy.TANGENTIAL_CORE: (
        "With isotropic orbits so flat a core would need F < 0. Give it a tangential core (--beta0 -0.5 --beta-inf 0 "
        "--r-a {radius})."
    ),
    Remedy.FIT_ANISOTROPY: 'Hold no part of the anisotropy, and use anisotropy="free" (--anisotropy free).',
    Remedy.OTHER_ANISOTROPY: "The nearest anisotropy found to work: {nearest}.",
    Remedy.MILDER_BETA: "Make beta lower or smoother there.",
    Remedy.FREE_ANISOTROPY: 'Use anisotropy="free" (--anisotropy free).',
    Remedy.OTHER_TYPES: (
        "The gravity of the snapshot's other particles was left out: add it with other_types=True (--other-types)."
    ),
    Remedy.FREE_RATIO: 'Mass may not follow light: use mass_scale="free" (--mass-scale free).',
    Remedy.SETTLED_RADII: (
        "The system may be out of equilibrium, or feel other mass: narrow r_range (--rmin, --rmax), or add that mass "
        "with external= (--external)."
    ),
    Remedy.LINE_SHAPE: (
        "The shape of a line depends on the orbits and on the mass profile, so fit both (--anisotropy fit, --halo fit) "
        "if you have not. An offset in every row may come from a mismatch of the stellar templates."
    ),
    Remedy.TOTAL_MASS: (
        "It counts all the mass: free more of that (--mass-scale fit, --halo fit, --fit-external) or the anisotropy, "
        "and check the distance. Flattening, and for a lens other mass along the line of sight, can do this too."
    ),
    Remedy.LENS_CONFLICT: (
        "The projected mass may ask for another mass than the dispersions do: fit without it to see. Flattening, other "
        "mass along the line of sight, or a wrong anisotropy can cause that."
    ),
    Remedy.OTHER_DENSITY: (
        "No constant anisotropy from 0 to -3 works either, so the cause is the density or its potential."
    ),
}
ADVICE = "\0"  # in no name of a file or a column
PHRASES = {
    "law_miss": "misses the density by more than {least_share} at {where} (by up to {share} within {bulk}).",
    "data_miss": "At {where} {series} lies {offset} {side} the model on average, {significance}.",
}


def in_words(finding: Finding, assumptions: Assumptions) -> str:
    """Return a finding as text: its sentence, then its cause if the sentence has no place for that, then its remedy."""
    return "".join(reason_and_advice(finding, assumptions))


def reason_and_advice(finding: Finding, assumptions: Assumptions) -> tuple[str, str]:
    """Return the text of `in_words` in two parts, split where it turns to what can be done."""
    reason, _, advice = _marked(finding, assumptions).partition(ADVICE)
    return reason, advice.replace(ADVICE, "")


def _marked(finding: Finding, assumptions: Assumptions) -> str:
    """Return a finding's text, with the character ADVICE wherever advice begins."""
    fields = _fields(finding, assumptions)
    sentence, remedy = SENTENCES[finding.what], REMEDIES[finding.remedy]
    for name, phrase in PHRASES.items():
        sentence = sentence.replace(f"{{{name}}}", phrase)
    pieces = sentence, "" if "{cause}" in sentence else "{cause}", remedy and ADVICE + remedy
    return " ".join(filter(None, (piece.format_map(fields) for piece in pieces)))


def _fields(finding: Finding, assumptions: Assumptions) -> dict[str, object]:
    """Return the values for the braces of a finding's sentence, in the user's units."""
    radii = assumptions.radius_display.radii
    fields: dict[str, object] = {
        "size": finding.size,
        "share": percent(abs(finding.size)),
        "offset": f"{abs(finding.size):.2g}" if finding.details.get("role") in SIGNED else percent(abs(finding.size)),
        "side": "above" if finding.size > 0 else "below",
        "where": " and ".join(radii(*span) for span in finding.where) or "some radii",
        "cause": _marked(finding.cause, assumptions) if finding.cause else "",
        "advice": ADVICE,
        "wrong_units": "off" if assumptions.units else "not G = 1",
    }
    for name, value in finding.details.items():
        if isinstance(value, tuple):
            fields[name] = radii(*value)
        elif isinstance(value, Anisotropy):
            fields[name] = value.in_units(assumptions.units)
        elif isinstance(value, str):
            fields[name] = value
        elif name in ("mass", "scale"):
            fields[name] = _flag_value(value, MASS if name == "mass" else LENGTH, assumptions.units)
        elif name == "radius":  # a plain one is in the table's own unit
            fields[name] = f"{assumptions.radius_display(np.array(value)):.3g}"
        elif name.endswith("_share"):
            fields[name] = percent(value)
        elif name == "significance":
            fields[name] = "far beyond its errors" if value > 30 else f"which is {value:.1f} standard errors"
        else:
            fields[name] = value
    return fields


def _flag_value(value: float, dimension: Dimension, units: Units | None) -> str:
    """Return an internal number as a user would type it in a flag, with any unit and no spaces."""
    return f"{attach(value, dimension, units):.2g}".replace(" ", "").replace("solMass", "Msun")
