//! The settings of the built-in modules.
//!
//! This layer cannot name a module's types, so each module's struct of settings is kept in a box,
//! and found by its type. Their rows are ordinary [`Setting`]s.

use std::any::Any;

use super::Setting;

/// A module's rows of the settings table. `group!` makes the rows.
pub struct ModuleGroup {
    /// The module's name, by which a `loadmodule` line finds the group.
    pub module: &'static str,
    #[cfg(test)]
    pub title: &'static str,
    pub settings: &'static [Setting],
    new: fn() -> Box<dyn Values>,
}

impl ModuleGroup {
    /// `T` is the struct that holds the values of `settings`.
    pub const fn of<T: Default + Clone + PartialEq + Send + Sync + 'static>(
        module: &'static str,
        #[cfg_attr(not(test), expect(unused_variables))] title: &'static str,
        settings: &'static [Setting],
    ) -> Self {
        Self {
            module,
            #[cfg(test)]
            title,
            settings,
            new: || Box::<T>::default(),
        }
    }
}

/// A module's struct of settings with its type erased, which can still be cloned and compared.
trait Values: Any + Send + Sync {
    fn clone_box(&self) -> Box<dyn Values>;
    fn equals(&self, other: &dyn Any) -> bool;
}

impl<T: Clone + PartialEq + Send + Sync + 'static> Values for T {
    fn clone_box(&self) -> Box<dyn Values> {
        Box::new(self.clone())
    }

    fn equals(&self, other: &dyn Any) -> bool {
        other.downcast_ref() == Some(self)
    }
}

/// The values of the settings of every module that the server has.
#[derive(Default)]
pub struct ModuleSettings(Vec<(&'static ModuleGroup, Box<dyn Values>)>);

impl ModuleSettings {
    /// Gives each of the groups its defaults.
    pub fn new(groups: impl Iterator<Item = &'static ModuleGroup>) -> Self {
        Self(groups.map(|group| (group, (group.new)())).collect())
    }

    pub fn groups(&self) -> impl Iterator<Item = &'static ModuleGroup> {
        self.0.iter().map(|(group, _)| *group)
    }

    /// The values of the module whose struct of settings is `T`. Panics if no module has that
    /// struct.
    pub fn get<T: Any>(&self) -> &T {
        let mut all = self.0.iter().map(|(_, values)| &**values as &dyn Any);
        let found = all.find_map(<dyn Any>::downcast_ref);
        found.expect("the module's settings are registered")
    }

    pub fn get_mut<T: Any>(&mut self) -> &mut T {
        let mut all = (self.0.iter_mut()).map(|(_, values)| &mut **values as &mut dyn Any);
        let found = all.find_map(<dyn Any>::downcast_mut);
        found.expect("the module's settings are registered")
    }
}

impl Clone for ModuleSettings {
    fn clone(&self) -> Self {
        let mut copies = Vec::new();
        for (group, values) in &self.0 {
            copies.push((*group, (**values).clone_box()));
        }
        Self(copies)
    }
}

impl PartialEq for ModuleSettings {
    fn eq(&self, other: &Self) -> bool {
        let mut pairs = self.0.iter().zip(&other.0);
        self.0.len() == other.0.len() && pairs.all(|((_, a), (_, b))| (**a).equals(&**b))
    }
}
