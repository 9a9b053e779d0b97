"""Reading the table in a CSV file or a workbook, as people really save it."""
