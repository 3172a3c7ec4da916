//! ACL: making, describing and storing users.

use super::introspection::too_many_arguments;
use super::prelude::*;
use crate::acl::{BadRule, DEFAULT_USER, Fault, Grammar, Selector, User, Users};
use crate::clients::Client;

use crate::engine::Engine;
use crate::os::replace::replace_file;
use crate::text::hex;

pub const COMMANDS: &[Command] =
    &[Command::container("acl", ACL).docs("6.0.0", "", "Manages users and their permissions.")];

const ANYONE: &str = "noscript loading stale";
const ADMIN: &str = "admin noscript loading stale";
const ON_ALL_NODES: &str = "request_policy:all_nodes response_policy:all_succeeded";

const ACL: &[Command] = &[
    Command::server("setuser", -3, setuser, ADMIN)
        .tips(ON_ALL_NODES)
        .docs(
            "6.0.0",
            "username [rule [rule ...]]",
            "Makes or changes a user: by all of the rules, or none.",
        ),
    Command::server("getuser", 3, getuser, ADMIN).docs("6.0.0", "username", "Describes a user."),
    Command::server("deluser", -3, deluser, ADMIN)
        .tips(ON_ALL_NODES)
        .docs(
            "6.0.0",
            "username [username ...]",
            "Removes users, and closes their connections.",
        ),
    Command::server("users", 2, users, ADMIN).docs("6.0.0", "", "Names the users."),
    Command::server("list", 2, list, ADMIN).docs(
        "6.0.0",
        "",
        "Gives each user as a line of an ACL file.",
    ),
    Command::server("whoami", 2, whoami, ANYONE).docs("6.0.0", "", "Names the connection's user."),
    Command::server("cat", -2, cat, ANYONE).docs(
        "6.0.0",
        "[category]",
        "Names the categories, or the commands in one.",
    ),
    Command::data("genpass", -2, genpass, ANYONE).docs(
        "6.0.0",
        "[bits]",
        "Makes a random password, of 256 bits unless told.",
    ),
    Command::server("dryrun", -4, dryrun, ADMIN).docs(
        "7.0.0",
        "username command [arg [arg ...]]",
        "Tells whether a user may send a request.",
    ),
    Command::server("log", -2, log, ADMIN).docs(
        "6.0.0",
        "[count|RESET]",
        "Lists or forgets what was refused lately.",
    ),
    Command::server("load", 2, load, ADMIN).docs(
        "6.0.0",
        "",
        "Replaces all users with those of the ACL file, unless it has a fault.",
    ),
    Command::server("save", 2, save, ADMIN)
        .tips(ON_ALL_NODES)
        .docs("6.0.0", "", "Writes the users to the ACL file."),
    Command::help("6.0.0", "loading stale"),
];

const NO_FILE: Error = Error::Other(
    "This Redis instance is not configured to use an ACL file. Set 'aclfile', or keep \
     the users in the config file with CONFIG REWRITE.",
);

/// Applies a change of the users to every connected client, and closes those that may not stay.
/// `running` is the client whose command made the change.
pub fn renew_logins(engine: &mut Engine, running: &mut Client) {
    engine
        .clients
        .renew_logins(running, &engine.users, &engine.store.pubsub);
}

fn setuser(context: &mut Context) -> Outcome {
    let Context {
        args,
        client,
        engine,
        ..
    } = context;
    let name = args.next_bytes()?;
    let edited = engine.users.edit(
        name,
        args.rest(),
        Grammar::new(&engine.registry, &engine.config),
    );
    edited.map_err(|BadRule { rule, fault }| match fault {
        Fault::BadName => Error::failed(fault),
        Fault::Unmatched => Error::quoting(
            "ERR Unmatched parenthesis in acl selector starting at '{}'.",
            &[&rule],
        ),
        _ => Error::quoting(
            "ERR Error in ACL SETUSER modifier '{}': {}",
            &[&rule, fault.to_string().as_bytes()],
        ),
    })?;
    if let Some(user) = engine.users.get(name) {
        user.warn_of_idle_rules(&engine.registry, &engine.log);
    }
    renew_logins(engine, client);
    client.reply.ok();
    Ok(())
}

fn getuser(context: &mut Context) -> Outcome {
    let Context {
        args,
        client,
        engine,
        ..
    } = context;
    let reply = &mut client.reply;
    let Some(user) = engine.users.get(args.next_bytes()?) else {
        reply.null();
        return Ok(());
    };
    // Only Valkey has this field, so a client that was written for Redis gets it only if it must.
    let shows_databases = user.limits_databases();
    let write_rules = |reply: &mut Reply, selector: &Selector| {
        reply
            .field("commands")
            .bulk(selector.command_rules().join(&b' '));
        reply.field("keys").bulk(selector.key_rules().join(&b' '));
        reply
            .field("channels")
            .bulk(selector.channel_rules().join(&b' '));
        if shows_databases {
            let rule = selector.database_rule();
            reply
                .field("databases")
                .bulk(rule.trim_start_matches("resetdbs"));
        }
    };
    reply.map(6 + usize::from(shows_databases));
    reply.field("flags").set(user.flags().len());
    for flag in user.flags() {
        reply.bulk(flag);
    }
    reply
        .field("passwords")
        .bulks(user.password_hashes().iter().map(|hash| &hash[..]));
    write_rules(reply, &user.selectors()[0]);
    reply.field("selectors").array(user.selectors().len() - 1);
    for selector in &user.selectors()[1..] {
        reply.map(3 + usize::from(shows_databases));
        write_rules(reply, selector);
    }
    Ok(())
}

fn deluser(context: &mut Context) -> Outcome {
    let Context {
        args,
        client,
        engine,
        ..
    } = context;
    let names = args.rest();
    if names.contains(&DEFAULT_USER) {
        return Err(Error::Other("The 'default' user cannot be removed"));
    }
    let mut removed = 0;
    for name in names {
        if engine.users.remove(name) {
            removed += 1;
        }
    }
    client.reply.integer(removed);
    renew_logins(engine, client);
    Ok(())
}

fn users(Context { client, engine, .. }: &mut Context) -> Outcome {
    client.reply.bulks(engine.users.iter().map(User::name));
    Ok(())
}

fn list(Context { client, engine, .. }: &mut Context) -> Outcome {
    let lines = engine.users.iter().map(|user| user.describe().join(&b' '));
    client.reply.bulks(lines);
    Ok(())
}

fn whoami(Context { client, .. }: &mut Context) -> Outcome {
    client.reply.bulk(client.login.user_name());
    Ok(())
}

fn cat(context: &mut Context) -> Outcome {
    let Context {
        args,
        client,
        engine,
        ..
    } = context;
    match args.rest() {
        [] => client.reply.bulks(engine.registry.categories()),
        [name] => {
            let ids = engine
                .registry
                .in_category(name)
                .ok_or_else(|| Error::quoting("ERR Unknown category '{}'", &[name]))?;
            client.reply.bulks(
                ids.into_iter()
                    .map(|id| engine.registry.rows()[id].full_name()),
            );
        }
        _ => return Err(too_many_arguments(args)),
    }
    Ok(())
}

fn genpass(call: &mut Call) -> Outcome {
    let bits = match call.args.rest() {
        [] => 256,
        [bits] => integer(bits)?,
        _ => return Err(too_many_arguments(&call.args)),
    };
    let Ok(bits @ 1..=4096) = usize::try_from(bits) else {
        return Err(Error::Other(
            "ACL GENPASS argument must be the number of bits for the output password, a \
             positive number up to 4096",
        ));
    };
    // The thread's generator is a cryptographic one, seeded by the system.
    let digits = hex(&rand::random::<[u8; 512]>());
    call.reply.bulk(&digits[..bits.div_ceil(4)]);
    Ok(())
}

fn dryrun(context: &mut Context) -> Outcome {
    let Context {
        args,
        client,
        engine,
        ..
    } = context;
    let name = args.next_bytes()?;
    let words = args.rest();
    let user = engine
        .users
        .get(name)
        .ok_or_else(|| Error::quoting("ERR User '{}' not found", &[name]))?;
    let id = engine
        .registry
        .find_by_any_name(words)
        .ok_or_else(|| Error::quoting("ERR Command '{}' not found", &[words[0]]))?;
    if !engine.registry[id].command.accepts(words.len()) {
        return Err(Error::Arity(engine.registry[id].full_name()));
    }
    match engine.acl_request(client.db, id, words).refusal_for(user) {
        Some(refusal) => client.reply.bulk(refusal.full_text(user)),
        None => client.reply.ok(),
    }
    Ok(())
}

fn log(context: &mut Context) -> Outcome {
    let Context {
        args,
        client,
        engine,
        ..
    } = context;
    let reply = &mut client.reply;
    let count = match args.rest() {
        [] => 10,
        [word] if word.eq_ignore_ascii_case(b"reset") => {
            engine.acl_log.clear();
            reply.ok();
            return Ok(());
        }
        [count] => integer(count)?.max(0) as usize,
        _ => return Err(too_many_arguments(args)),
    };
    reply.array(engine.acl_log.latest(count).len());
    for entry in engine.acl_log.latest(count) {
        reply.map(10);
        reply.field("count").integer(entry.count);
        reply.field("reason").bulk(entry.denied.reason.name());
        reply.field("context").bulk(entry.denied.context);
        reply.field("object").bulk(&entry.denied.object);
        reply.field("username").bulk(&entry.denied.user);
        reply
            .field("age-seconds")
            .double((engine.clock.real_now() - entry.updated_at) as f64 / 1000.0);
        reply.field("client-info").bulk(&entry.client);
        reply.field("entry-id").integer(entry.id);
        reply.field("timestamp-created").integer(entry.created_at);
        reply
            .field("timestamp-last-updated")
            .integer(entry.updated_at);
    }
    Ok(())
}

fn load(Context { client, engine, .. }: &mut Context) -> Outcome {
    engine.config.security.aclfile.as_ref().ok_or(NO_FILE)?;
    engine.users = Users::load(
        &engine.registry,
        &engine.config,
        &**engine.persistence.disk(),
    )
    .map_err(Error::failed)?;
    engine
        .users
        .warn_of_idle_rules(&engine.registry, &engine.log);
    renew_logins(engine, client);
    client.reply.ok();
    Ok(())
}

fn save(Context { client, engine, .. }: &mut Context) -> Outcome {
    let aclfile = engine.config.security.aclfile.as_ref().ok_or(NO_FILE)?;
    let path = engine.config.path(aclfile);
    let lines: Vec<u8> = engine
        .users
        .iter()
        .flat_map(|user| [user.describe().join(&b' '), b"\n".into()].concat())
        .collect();
    if let Err(error) = replace_file(&path, &lines) {
        engine.log.warning(format_args!(
            "Saving the ACL file {} failed: {error}",
            path.display()
        ));
        return Err(Error::failed(format_args!(
            "There was an error trying to save the ACLs: {error}"
        )));
    }
    client.reply.ok();
    Ok(())
}
