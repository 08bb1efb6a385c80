"""Special cases in the operator files that earlier releases saved."""

#: Operators gained methods of these names after release 0.1. A subclass that was saved
#: by 0.1 may have attributes of the same names, and they must still be restored.
NAMES_UNRESERVED_IN_0_1 = ("apply_columns", "eigs")
