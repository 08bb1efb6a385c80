"""All knowledge of the formats that earlier releases wrote and today's code does not."""
