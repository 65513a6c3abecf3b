"""What people read: results, tables, plots and advice."""
