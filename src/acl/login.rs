//! Which user a client is.

use std::sync::Arc;

use super::{DEFAULT_USER, User, Users};

/// A client's user, as that user was when the client last looked. [`Login::renew`] catches up.
#[derive(Clone)]
pub struct Login {
    /// `None` for the AOF and the master, whose commands were allowed where they first ran.
    user: Option<Arc<User>>,
    is_authenticated: bool,
    is_unrestricted: bool,
}

/// What became of a client's user.
pub enum Renewal<'a> {
    Unchanged,
    Changed(&'a User),
    Deleted,
}

impl Login {
    /// A login that is never checked.
    pub const EXEMPT: Self = Self {
        user: None,
        is_authenticated: true,
        is_unrestricted: true,
    };

    fn new(user: &Arc<User>, is_authenticated: bool) -> Self {
        Self {
            is_unrestricted: is_authenticated && user.is_unrestricted(),
            user: Some(Arc::clone(user)),
            is_authenticated,
        }
    }

    /// The login of a new connection: the default user, authenticated if that takes no password.
    pub fn implicit(users: &Users) -> Self {
        Self::new(users.default_user(), users.default_user().is_open())
    }

    /// What AUTH does. Gives `None` if the name or the password is wrong.
    pub fn authenticate(users: &Users, name: &[u8], password: &[u8]) -> Option<Self> {
        Some(Self::new(users.log_in(name, password)?, true))
    }

    /// The login of a client that has proved its name without a password. Gives `None` if there is no
    /// such user, or if the user is off.
    pub fn vouched_for(users: &Users, name: &[u8]) -> Option<Self> {
        let user = users.get(name).filter(|user| user.is_enabled())?;
        Some(Self::new(user, true))
    }

    /// A login that may run nothing.
    pub fn powerless() -> Self {
        Self::new(&User::powerless(DEFAULT_USER).into(), false)
    }

    /// Whether no request of this client needs checking.
    #[inline]
    pub fn is_unrestricted(&self) -> bool {
        self.is_unrestricted
    }

    #[inline]
    pub fn must_authenticate(&self, users: &Users) -> bool {
        !self.is_authenticated && !users.default_user().is_open()
    }

    pub fn user(&self) -> Option<&User> {
        self.user.as_deref()
    }

    pub fn user_name(&self) -> &[u8] {
        self.user().map_or(b"(superuser)", User::name)
    }

    /// Takes up the user's present rules, after the users have changed.
    pub fn renew<'a>(&mut self, users: &'a Users) -> Renewal<'a> {
        let Some(old) = &self.user else {
            return Renewal::Unchanged;
        };
        match users.get(old.name()) {
            None => Renewal::Deleted,
            Some(user) if Arc::ptr_eq(old, user) => Renewal::Unchanged,
            Some(user) => {
                *self = Self::new(user, self.is_authenticated);
                Renewal::Changed(user)
            }
        }
    }
}
