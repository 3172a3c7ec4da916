//! The debugger's commands, which the user sends while a script is stopped.

use super::{Debugger, show};
use crate::lua::buffer::Buffer;
use crate::lua::stack::{GLOBALS, Kind, Lua};
use crate::lua::{library, replies, sandbox};
use crate::text::{parse_i64, quote};

const USUAL_CONTEXT_LINES: usize = 5;
/// How far up the call stack `print` and `trace` look. Lua takes `n` steps to find level `n`, and
/// counts every tail call as a level, so an unbounded walk could take very long.
const MAX_LEVELS: i32 = 1000;
const MIN_TRIMMED_BYTES: usize = 60;

/// How a stopped script resumes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Next {
    Step,
    Continue,
}

enum Action {
    Resume(Next),
    /// A command that needs only the debugger. It gets the request's arguments.
    Plain(fn(&mut Debugger, &[Vec<u8>])),
    /// A command that uses the Lua state. Its arguments are on the stack, from the given index up.
    InLua(fn(Lua, i32)),
}

struct Command {
    /// The user may type the whole name, or only its first letter.
    name: &'static str,
    syntax: &'static str,
    summary: &'static str,
    action: Action,
}

const fn command(
    name: &'static str,
    syntax: &'static str,
    action: Action,
    summary: &'static str,
) -> Command {
    Command {
        name,
        syntax,
        summary,
        action,
    }
}

const COMMANDS: &[Command] = &[
    command("step", "", Action::Resume(Next::Step), "Runs one line."),
    command("next", "", Action::Resume(Next::Step), "The same."),
    command(
        "continue",
        "",
        Action::Resume(Next::Continue),
        "Runs up to a breakpoint.",
    ),
    command(
        "abort",
        "",
        Action::InLua(abort),
        "Ends the script. Under SYNC, what it wrote stays.",
    ),
    command(
        "list",
        "[line [context]]",
        Action::Plain(list),
        "Shows the source around a line, or here.",
    ),
    command("whole", "", Action::Plain(whole), "Shows all the source."),
    command(
        "break",
        "[[-]line ...]",
        Action::Plain(breakpoints),
        "Shows, sets or clears breakpoints. 0 clears all.",
    ),
    command(
        "print",
        "[name]",
        Action::InLua(print),
        "Shows the local variables, or one of them, KEYS or ARGV.",
    ),
    command(
        "trace",
        "",
        Action::InLua(trace),
        "Shows the calls that led here.",
    ),
    command(
        "eval",
        "code",
        Action::InLua(eval),
        "Runs Lua code, which cannot see local variables.",
    ),
    command(
        "redis",
        "command [arg ...]",
        Action::InLua(redis),
        "Runs a command as the script would.",
    ),
    command(
        "maxlen",
        "[bytes]",
        Action::Plain(max_len),
        "Shows or sets where values are cut short. 0 is nowhere.",
    ),
    command("help", "", Action::Plain(help), "Shows this."),
];

/// Runs the request that was last received. Returns how the script resumes, or `None` if it stays
/// stopped.
pub fn run_request(lua: Lua) -> Option<Next> {
    let (action, count) = lua.with_debugger(|debugger| {
        let request = &debugger.dialogue.request;
        (find_action(request), request.len() - 1)
    });
    match action {
        Some(Action::Resume(next)) => return Some(*next),
        Some(Action::Plain(action)) => lua.with_debugger(|debugger| {
            let arguments = debugger.dialogue.request.split_off(1);
            action(debugger, &arguments);
        }),
        Some(Action::InLua(action)) if lua.has_room(count as i32 + 2 * show::STACK_ROOM) => {
            let top = lua.top();
            push_arguments(lua);
            action(lua, top + 1);
            lua.set_top(top);
        }
        Some(Action::InLua(_)) => say(lua, "<error> Too many arguments for Lua's stack."),
        None => say(
            lua,
            "<error> Unknown Redis Lua debugger command or wrong number of arguments.",
        ),
    }
    None
}

fn find_action(request: &[Vec<u8>]) -> Option<&'static Action> {
    let (name, arguments) = request.split_first()?;
    let is_named = |form: &str| name.eq_ignore_ascii_case(form.as_bytes());
    let command = COMMANDS
        .iter()
        .find(|command| is_named(command.name) || is_named(&command.name[..1]))?;
    let lacks_arguments = command.name == "redis" && arguments.is_empty();
    (!lacks_arguments).then_some(&command.action)
}

/// Pushes the words that follow the command's name. Pushing may raise an error, so the words stay in the
/// debugger, where nothing leaks them.
fn push_arguments(lua: Lua) {
    // SAFETY: the borrow ends with this function, which runs no Lua code.
    let caller = unsafe { lua.caller() };
    let debugger = caller.debugger().expect("a script under the debugger");
    for word in &debugger.dialogue.request[1..] {
        lua.push_bytes(word);
    }
}

fn say(lua: Lua, line: &str) {
    lua.with_debugger(|debugger| debugger.say(line));
}

fn say_trimmed(lua: Lua, line: &[u8]) {
    lua.with_debugger(|debugger| debugger.dialogue.say_trimmed(line));
}

impl Debugger {
    fn say(&mut self, line: &str) {
        self.dialogue.say(line.as_bytes());
    }

    fn say_lines(&mut self, numbers: impl IntoIterator<Item = usize>) {
        for number in numbers {
            self.dialogue.say_if_room(&self.listing.line(number));
        }
    }
}

fn help(debugger: &mut Debugger, _: &[Vec<u8>]) {
    for Command {
        name,
        syntax,
        summary,
        ..
    } in COMMANDS
    {
        debugger.say(&format!(
            "{:<26} {summary}",
            format!("[{}]{} {syntax}", &name[..1], &name[1..])
        ));
    }
    debugger.say(
        "In a script, redis.debug(value, ...) shows values, and redis.breakpoint() stops at the next line.",
    );
}

fn list(debugger: &mut Debugger, arguments: &[Vec<u8>]) {
    let number = |nth| usize::try_from(parse_i64(arguments.get::<usize>(nth)?)?).ok();
    let middle = number(0)
        .filter(|&line| line != 0)
        .unwrap_or(debugger.listing.current);
    let context = number(1).unwrap_or(USUAL_CONTEXT_LINES);
    debugger.say_lines(debugger.listing.around(middle, context));
}

fn whole(debugger: &mut Debugger, _: &[Vec<u8>]) {
    debugger.say_lines(debugger.listing.numbers());
}

fn breakpoints(debugger: &mut Debugger, arguments: &[Vec<u8>]) {
    if !arguments.is_empty() {
        for word in arguments {
            change_breakpoint(debugger, word);
        }
        return;
    }
    match debugger.listing.breakpoints.len() {
        0 => debugger.say("No breakpoints set. Use 'b <line>' to add one."),
        count => {
            debugger.say(&format!("{count} breakpoints set:"));
            debugger.say_lines(debugger.listing.breakpoints.clone());
        }
    }
}

fn change_breakpoint(debugger: &mut Debugger, word: &[u8]) {
    let Some(number) = parse_i64(word) else {
        return debugger.say(&format!("Invalid argument: {}", quote(word)));
    };
    let line = number.unsigned_abs() as usize;
    let listing = &mut debugger.listing;
    match number {
        0 => {
            listing.breakpoints.clear();
            debugger.say("All breakpoints removed.");
        }
        ..0 if listing.breakpoints.remove(&line) => debugger.say("Breakpoint removed."),
        ..0 => debugger.say("No breakpoint in the specified line."),
        _ if listing.numbers().contains(&line) => {
            listing.breakpoints.insert(line);
            debugger.say_lines(debugger.listing.around(line, 1));
        }
        _ => debugger.say("Wrong line number."),
    }
}

fn max_len(debugger: &mut Debugger, arguments: &[Vec<u8>]) {
    if let Some(word) = arguments.first() {
        let Some(bytes) = parse_i64(word).and_then(|bytes| usize::try_from(bytes).ok()) else {
            return debugger.say(&format!("Invalid argument: {}", quote(word)));
        };
        debugger.dialogue.max_len = (bytes != 0).then_some(bytes.max(MIN_TRIMMED_BYTES));
    }
    match debugger.dialogue.max_len {
        Some(bytes) => debugger.say(&format!("<value> replies are truncated at {bytes} bytes.")),
        None => debugger.say("<value> replies are unlimited."),
    }
}

fn abort(lua: Lua, _: i32) {
    lua.abort("ERR script aborted for user request");
}

/// Shows the user the value on top of the stack, after `label`.
fn say_value(lua: Lua, label: &[u8]) {
    say_trimmed(lua, &show::values(label, lua, [lua.top()]));
}

/// Calls `visit` with the name of each local variable of the call at `level`, while the variable's
/// value is on top of the stack.
fn each_local(lua: Lua, level: i32, mut visit: impl FnMut(&[u8])) {
    // SAFETY: the script is stopped, so none of its calls returns before this function does.
    for name in (1..).map_while(|nth| unsafe { lua.push_local(level, nth) }) {
        // The compiler's hidden variables have names such as `(for index)`.
        if !name.starts_with(b"(") {
            visit(name);
        }
        lua.pop(1);
    }
}

fn print(lua: Lua, first: i32) {
    // SAFETY: the argument stays on the stack until this function returns.
    let Some(wanted) = (unsafe { lua.string(first) }) else {
        let mut is_empty = true;
        each_local(lua, 0, |name| {
            is_empty = false;
            say_value(lua, &[b"<value> ", name, b" = "].concat());
        });
        if is_empty {
            say(lua, "No local variables in the current context.");
        }
        return;
    };
    // As in Lua's own scoping, the innermost call wins, and within a call the latest declaration.
    for level in (0..MAX_LEVELS).take_while(|&level| lua.has_frame(level)) {
        let mut line = None;
        each_local(lua, level, |name| {
            if name == wanted {
                line = Some(show::values(b"<value> ", lua, [lua.top()]));
            }
        });
        if let Some(line) = line {
            return say_trimmed(lua, &line);
        }
    }
    if !matches!(wanted, b"KEYS" | b"ARGV") {
        return say(lua, "No such variable.");
    }
    lua.copy(first);
    lua.get(GLOBALS);
    say_value(lua, b"<value> ");
}

fn trace(lua: Lua, _: i32) {
    for level in (0..MAX_LEVELS).take_while(|&level| lua.has_frame(level)) {
        let Some(line) = lua.script_line(level) else {
            continue;
        };
        let preposition: &[u8] = if level == 0 { b"In " } else { b"From " };
        let name = lua
            .function_name(level)
            .unwrap_or_else(|| b"top level".into());
        lua.with_debugger(|debugger| {
            debugger
                .dialogue
                .say_if_room(&[preposition, &name, b":"].concat());
            debugger.say_lines([line]);
        });
    }
}

fn eval(lua: Lua, first: i32) {
    const AS_EXPRESSION: &[u8] = b"return";
    let last = lua.top();
    let mut source = Buffer::new(lua);
    source.add(AS_EXPRESSION);
    for index in first..=last {
        source.push(b' ');
        source.add_value(index);
    }
    // The debugger runs inside a hook, where Lua fires no further hook. A coroutine has hooks of
    // its own, so the code runs in one, and an endless loop can still be interrupted.
    lua.push_bytes(b"coroutine");
    lua.get(GLOBALS);
    let library = lua.top();
    for name in ["resume", "create"] {
        lua.push_bytes(name.as_bytes());
        lua.get(library);
    }
    // The code is tried as an expression first, and then as a statement.
    let mut is_compiled = sandbox::compile(lua, source.bytes(), c"@ldb_eval");
    if !is_compiled {
        lua.pop(1);
        is_compiled = sandbox::compile(lua, &source.bytes()[AS_EXPRESSION.len()..], c"@ldb_eval");
    }
    lua.with_debugger(|debugger| {
        debugger.shows_calls = false;
        debugger.is_evaluating = true;
    });
    let has_run =
        is_compiled && lua.try_call(1, 1, 0) == 0 && lua.try_call(1, 2, 0) == 0 && lua.is_true(-2);
    lua.with_debugger(|debugger| debugger.is_evaluating = false);
    lua.rethrow_abort();
    if has_run {
        return say_value(lua, b"<retval> ");
    }
    // SAFETY: the error stays on top of the stack, unchanged, until its text has been copied.
    let error = unsafe {
        match lua.kind(-1) {
            Kind::Table => replies::error_in(lua, lua.top()).map(|(text, _)| text),
            _ => lua.string(-1),
        }
    };
    match error {
        Some(text) => say_trimmed(lua, &[b"<error> ", text].concat()),
        None => say_value(lua, b"<error> "),
    }
}

fn redis(lua: Lua, first: i32) {
    lua.with_debugger(|debugger| debugger.shows_calls = true);
    lua.push_native(library::REDIS_PCALL, 0);
    lua.insert(first);
    lua.try_call(lua.top() - first, 0, 0);
    lua.rethrow_abort();
}
