//! A client's line in CLIENT LIST, CLIENT INFO and ACL LOG.

use super::{Client, Role, State};
use crate::command::Registry;
use crate::keyspace::Millis;
use crate::os::net::Endpoints;
use crate::store::{Store, Topic, Tracker, TrackingMode};

impl Client {
    /// The line has no line break at its end.
    pub fn describe(&self, store: &Store, registry: &Registry, now: Millis) -> String {
        let Self {
            id,
            descriptor,
            endpoints,
            labels,
            activity,
            db,
            ..
        } = self;
        let watcher = store.watches.of(self.handle);
        let transaction = self.transaction.as_ref();
        let [channels, patterns, shards] =
            Topic::ALL.map(|topic| store.pubsub.count_of(self.handle, topic));
        let command = match activity.last_command {
            Some(id) => registry[id].full_name(),
            None => "NULL".into(),
        };
        let (shared_bytes, unshared_bytes) = self.reply.shared_bytes();
        format!(
            "id={id} addr={remote} laddr={local} fd={descriptor} name={name} age={age} idle={idle} \
             flags={flags} db={db} sub={channels} psub={patterns} ssub={shards} multi={queued} \
             watch={watched} qbuf={input} qbuf-free=0 argv-mem=0 multi-mem={queued_bytes} \
             rbs={capacity} rbp={peak} obl={output} oll={shared} omem={output} omem-shared={shared_bytes} \
             omem-unshared={unshared_bytes} tot-mem={memory} \
             events={events} cmd={command} user={user} redir={redirect} resp={protocol} \
             lib-name={library} lib-ver={version} io-thread=0 tot-net-in={bytes_in} \
             tot-net-out={bytes_out} tot-cmds={commands} read-events={reads} \
             avg-pipeline-len-sum={requests} avg-pipeline-len-cnt={pipelines}",
            remote = endpoints.remote(),
            local = endpoints.local(),
            name = labels.name,
            age = (now - activity.opened_at) / 1000,
            idle = (now - activity.active_at) / 1000,
            flags = self.flag_letters(store),
            queued = transaction.map_or(-1, |transaction| transaction.requests.len() as i64),
            watched = watcher.map_or(0, |watcher| watcher.keys.len()),
            input = activity.unparsed_bytes,
            queued_bytes = self.queued_bytes(),
            capacity = self.reply.heap_bytes(),
            peak = activity.peak_output_bytes,
            output = self.reply.len(),
            shared = self.reply.shared_count(),
            memory = self.memory_bytes(store),
            events = if self.awaits_room { "rw" } else { "r" },
            user = String::from_utf8_lossy(self.login.user_name()),
            redirect = Tracker::redirect_code(store.tracking.of(*id)),
            protocol = self.reply.protocol as u8,
            library = labels.library_name,
            version = labels.library_version,
            bytes_in = activity.bytes_in,
            bytes_out = activity.bytes_out,
            commands = activity.commands,
            reads = activity.reads,
            requests = activity.pipelines.requests,
            pipelines = activity.pipelines.count,
        )
    }

    pub(super) fn flag_letters(&self, store: &Store) -> String {
        let watcher = store.watches.of(self.handle);
        let tracker = store.tracking.of(self.id);
        let mode = tracker.map(|tracker| tracker.mode);
        let flags = [
            ('O', self.role == Role::Monitor),
            ('S', self.role == Role::Replica),
            ('M', self.role == Role::Master),
            ('I', self.role == Role::Peer),
            ('P', self.is_subscribed),
            ('x', self.transaction.is_some()),
            ('b', self.state == State::Blocked),
            ('t', tracker.is_some()),
            ('R', tracker.is_some_and(|it| it.redirect_is_broken)),
            ('B', mode == Some(TrackingMode::Broadcast)),
            ('d', watcher.is_some_and(|watcher| watcher.saw_change)),
            ('c', !self.is_open()),
            ('U', matches!(self.endpoints, Endpoints::Unix(_))),
            ('r', self.accepts_replica),
            ('e', self.no_evict),
            ('T', self.no_touch),
            ('I', self.is_import_source),
        ];
        let letters: String = flags
            .into_iter()
            .filter_map(|(letter, is_set)| is_set.then_some(letter))
            .collect();
        if letters.is_empty() {
            "N".into()
        } else {
            letters
        }
    }
}
