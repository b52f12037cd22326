"""The report: one page that holds its pictures, styles and script, and so opens anywhere without a network."""
