"""Reading users' tables: CSV files and JSON events, and their columns of times and devices."""
