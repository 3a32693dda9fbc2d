"""Systems of many like parts: their layout, and the policy whose weights the parts share."""
