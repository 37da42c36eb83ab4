"""SQLite and PostgreSQL behind one small interface, with versioned schemas."""
