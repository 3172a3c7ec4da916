//! The engine's side of persistence: handing over the journal, refusing writes that could not last,
//! and saving at shutdown.

use super::{Engine, State};
use crate::config::ShutdownFlags;
use crate::persistence::{Dataset, Persistence};

impl Engine {
    /// The journal is handed to the log first, so that a fork's image and the log agree.
    pub(super) fn with_persistence<R>(
        &mut self,
        work: impl FnOnce(&mut Persistence, Dataset) -> R,
    ) -> R {
        self.hand_over_journal();
        // Save points and the dates of files go by real time, wherever a test has put the clock.
        let now = self.keyspace.now();
        self.keyspace.set_time(self.clock.real_now());
        let data = Dataset {
            keyspace: &self.keyspace,
            libraries: &self.libraries,
            config: &self.config,
            log: &self.log,
            position: self.stream_position(),
            is_called_off: &|| false,
        };
        let forks_before = self.persistence.tools.forks;
        let result = work(&mut self.persistence, data);
        self.keyspace.set_time(now);
        if self.persistence.tools.forks != forks_before {
            self.note_delay("fork", self.persistence.tools.last_fork_time);
        }
        // The log may have moved on to a new file, which must select its database.
        if !self.in_transaction
            && self
                .persistence
                .log
                .appender()
                .is_none_or(|appender| appender.written_len() == 0)
        {
            self.journal.log.forget_selection();
        }
        self.keyspace.set_forked(self.persistence.has_child());
        self.refresh_gate();
        result
    }

    /// Writes what the commands of this turn changed. No reply may be sent before this.
    pub(super) fn hand_over_journal(&mut self) {
        // A transaction reaches the log whole, and nothing forks within one.
        if !self.journal.is_on() && !self.persistence.log.is_on() || self.in_transaction {
            return;
        }
        self.extend_history();
        if !self.persistence.log.is_on() {
            return;
        }
        let data = Dataset {
            keyspace: &self.keyspace,
            libraries: &self.libraries,
            config: &self.config,
            log: &self.log,
            position: self.stream_position(),
            is_called_off: &|| false,
        };
        let has_child = self.persistence.has_child();
        let is_safe = self
            .journal
            .log
            .drain(|commands| self.persistence.log.append(commands, has_child, data));
        // An OK that is already in a buffer cannot be taken back, so its connection is closed instead.
        for slot in self.writers.drain(..).filter(|_| !is_safe) {
            self.sessions.end(slot, State::Dropped);
        }
        if self.persistence.log.failure().is_some() || self.write_refusal.is_some() {
            self.refresh_gate();
        }
    }

    pub fn switch_journal(&mut self, on: bool) {
        self.journal.switch_log(on);
        self.refresh_followers();
    }

    /// Switches the log on or off while the server runs. During a load or a transaction, that is left to the cron.
    pub(super) fn switch_log(&mut self, on: bool) -> Result<(), String> {
        if on == self.persistence.log.is_on() || on && self.stopping {
            return Ok(());
        }
        if self.loading.started.is_some() || self.in_transaction {
            if on && self.in_transaction {
                self.log.notice("AOF was enabled during a transaction. An AOF background was scheduled to start when possible.");
            }
            return Ok(());
        }
        self.with_persistence(|disk, data| {
            if !on {
                disk.log.switch_off(&mut disk.tools, data);
                return Ok(());
            }
            disk.log.switch_on(&mut disk.tools, data)?;
            let started = if disk.has_child() {
                Ok(())
            } else {
                disk.log.start_rewrite(&mut disk.tools, data)
            };
            started.inspect_err(|_| disk.log.switch_off(&mut disk.tools, data))
        })?;
        self.switch_journal(on);
        Ok(())
    }

    /// The setting may have changed during a load or a transaction.
    pub(super) fn follow_log_setting(&mut self) {
        if let Err(cause) = self.switch_log(self.config.persistence.appendonly) {
            self.log
                .warning(format_args!("The append only file stays off: {cause}"));
            self.config.persistence.appendonly = false;
        }
    }

    /// Makes the data safe and has the server stop. If it cannot be made safe, the server goes on,
    /// unless `flags` force it, or the user loses patience meanwhile. Says whether it stops now.
    pub fn shut_down(&mut self, flags: ShutdownFlags, is_impatient: &dyn Fn() -> bool) -> bool {
        self.log.warning("User requested shutdown...");
        // Once it is stopping, what is in memory may be the remains of a load that was given up.
        self.stopping
            || !self.postpones_shutdown(flags)
                && !self.waits_for_replicas(flags)
                && self.finish_shutdown(flags, is_impatient)
    }

    pub(super) fn finish_shutdown(
        &mut self,
        flags: ShutdownFlags,
        is_impatient: &dyn Fn() -> bool,
    ) -> bool {
        self.report_lagging_replicas();
        // Saving part of the data would replace a snapshot of all of it.
        let is_safe = self.loading.started.is_some()
            || self.with_persistence(|disk, data| {
                disk.secure_for_exit(
                    flags,
                    Dataset {
                        is_called_off: is_impatient,
                        ..data
                    },
                )
            });
        self.stopping = is_safe || flags.contains(ShutdownFlags::FORCE) || is_impatient();
        if !self.stopping {
            self.log.warning(
                "Errors trying to shut down the server. Check the logs for more information.",
            );
        }
        self.stopping
    }
}
