"""From a text file or a workbook to a header and rows."""
