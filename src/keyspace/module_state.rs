//! What modules keep for a database besides its keys, such as an index.
//!
//! The state is a part of the database, so a flush frees it, and a swap or a staged load moves it.
//! It is never saved. A module builds it from its values, each of which is told when it is
//! [`stored`](super::values::ModuleValue::stored) and [`removed`](super::values::ModuleValue::removed).

use std::any::Any;

/// At most one value of each Rust type, made when it is first changed.
#[derive(Default)]
pub struct ModuleState(Vec<Box<dyn Any + Send>>);

impl ModuleState {
    pub fn get<S: Any>(&self) -> Option<&S> {
        self.0.iter().find_map(|state| state.downcast_ref())
    }

    pub fn get_or_default<S: Any + Send + Default>(&mut self) -> &mut S {
        if self.get::<S>().is_none() {
            self.0.push(Box::new(S::default()));
        }
        let found = self.0.iter_mut().find_map(|state| state.downcast_mut());
        found.expect("the state was just made")
    }
}
