"""What people read: results, advice, tables and plots."""
