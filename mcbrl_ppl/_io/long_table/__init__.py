"""Reading many worlds from one table, with a row for each move of each world."""
