"""A surface's pattern, as a spreadsheet, MATLAB or a board holds it."""
