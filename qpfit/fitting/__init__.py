"""From a law or measurements to a judged model. `fit_law` and `fit_tables` call the folders in order."""
