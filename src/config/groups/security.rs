//! Settings for who may connect and what they may do.

use std::path::PathBuf;

use crate::config::Directive;
use crate::config::setting::group;
use crate::config::syntax::*;

group! {
    /// Passwords, and the switches of dangerous features.
    pub struct Security in config.security {
        /// The password that clients must give to AUTH. Empty means none.
        requirepass: Vec<u8> = vec![], Text, secret;
        /// Whether a server without a password serves only local clients.
        protected_mode: bool = true, YesNo;
        /// Which clients may run DEBUG.
        enable_debug_command: Allowed = Allowed::No, OneOf, immutable;
        /// Which clients may run CLOCK and CHECKPOINT, which are for tests.
        enable_clock_command: Allowed = Allowed::No, OneOf, immutable, hidden;
        /// Which clients may change protected settings.
        enable_protected_configs: Allowed = Allowed::No, OneOf, immutable;
        /// Which clients may load modules.
        enable_module_command: Allowed = Allowed::No, OneOf, immutable,
            no_effect("modules are built in, and none can be loaded");
        /// A file of users and their permissions.
        aclfile: Option<PathBuf> = None, FilePath, immutable;
        /// The channels that a new user may use.
        acl_pubsub_default: DefaultChannels = DefaultChannels::None, OneOf;
        /// How many denials ACL LOG remembers.
        acllog_max_len: usize = 128, integer(0..=LONG_MAX);
    }
    and {
        /// The `user` lines, in order.
        users: Vec<Directive>,
        /// The `rename-command` lines, in order. Each has two words.
        renamed_commands: Vec<Directive>,
        /// The secret settings that came from environment variables, with their values. CONFIG
        /// REWRITE keeps these out of the file.
        secrets_from_environment: Vec<(&'static str, Vec<u8>)>,
    }
}

choices! {
    /// Which clients may use a dangerous feature.
    pub enum Allowed {
        No = "no",
        Yes = "yes",
        /// Those on a loopback address or a Unix socket.
        Local = "local",
    }
}

choices! {
    /// The channels open to a user whose rules name none.
    pub enum DefaultChannels {
        All = "allchannels",
        None = "resetchannels",
    }
}
