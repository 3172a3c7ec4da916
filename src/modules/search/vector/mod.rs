//! VECTOR fields.
//!
//! | Type | Job |
//! |---|---|
//! | [`VectorSpec`] | A field's definition: from FT.CREATE, for FT.INFO, and in an RDB file |
//! | [`VectorIndex`] | The documents' vectors, and the searches of them |
//! | [`QueryOptions`] | What a KNN or VECTOR_RANGE clause may set |
//!
//! Only blobs that [`VectorSpec::check`] accepts may be indexed, and only those that
//! [`VectorSpec::check_query`] accepts may be searched for. A schema whose JSON path can match several
//! vectors says so with [`VectorSpec::set_multi_valued`], since the real module saves that.

mod blob;
mod encoding;
mod index;
mod options;
mod owners;
mod parse;
mod spec;
#[cfg(test)]
mod tests;
mod words;

pub use self::blob::BadVector;
pub use self::index::{Among, VectorIndex};
pub use self::options::QueryOptions;
pub use self::spec::{InfoValue, VectorSpec};
