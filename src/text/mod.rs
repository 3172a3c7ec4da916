//! Numbers, globs and quoting, as Redis reads and prints them.
