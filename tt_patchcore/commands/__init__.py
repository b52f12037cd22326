"""Every command's arguments and printing. Heavy imports wait inside the functions, so that help comes at once."""
