"""All knowledge of the formats that earlier releases wrote and today's code does not.

The keys and attribute names that these modules read are those of the old releases, and
must never be renamed.
"""
