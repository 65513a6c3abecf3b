"""What people read: results, tables and plots."""
