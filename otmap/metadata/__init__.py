"""What a file or an object says about its values: roles, units, dates and missing cells."""
