//! Data structures, knowing nothing of keys or commands.
