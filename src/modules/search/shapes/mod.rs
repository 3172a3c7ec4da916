//! GEOSHAPE fields.
