"""What both packages share: checks, commands, progress, tables, blocks of rows and process groups."""
