//! VECTOR fields.
