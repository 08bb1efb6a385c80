"""Special cases in the operator files that earlier releases saved."""

#: Operators gained methods of these names after release 0.1. A subclass that was saved
#: by 0.1 may have attributes of the same names, and they must still be restored.
NAMES_ONCE_FREE = ("apply_columns", "eigs")
