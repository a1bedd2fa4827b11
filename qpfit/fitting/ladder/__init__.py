"""Any β(r): non-negative weights on a ladder of libraries, chosen so that F has the most entropy."""
