//! The functions of `string` whose stock versions can run for ever, or overflow the thread's stack.

use super::pattern::Matcher;
use crate::lua::buffer::Buffer;
use crate::lua::stack::{Kind, Lua, UPVALUE, native};

pub fn amend(lua: Lua) {
    lua.set_natives(&[
        (c"find", native!(|lua| find(lua, true))),
        (c"match", native!(|lua| find(lua, false))),
        (c"gmatch", native!(gmatch)),
        (c"gfind", native!(gmatch)),
        (c"gsub", native!(gsub)),
        (c"rep", native!(rep)),
    ]);
}

/// Cuts a pattern at its first NUL byte, where Lua 5.1 takes it to end.
fn until_zero(pattern: &[u8]) -> &[u8] {
    &pattern[..memchr::memchr(0, pattern).unwrap_or(pattern.len())]
}

fn find(lua: Lua, gives_positions: bool) -> i32 {
    // SAFETY: the argument stays on the stack until this function returns.
    let text = unsafe { lua.check_bytes(1) };
    // SAFETY: the argument stays on the stack until this function returns.
    let whole_pattern = unsafe { lua.check_bytes(2) };
    let len = text.len() as i64;
    let pattern = until_zero(whole_pattern);
    let from = match lua.integer_or(3, 1) {
        from @ 0.. => from - 1,
        from_end => from_end + len,
    };
    let from = from.clamp(0, len) as usize;
    let mut matcher = Matcher::new(lua, text);
    let is_plain = gives_positions
        && (lua.is_true(4) || !pattern.iter().any(|byte| b"^$*+?.([%-".contains(byte)));
    let found = match pattern {
        _ if is_plain => memchr::memmem::find(&text[from..], whole_pattern)
            .map(|at| (from + at, from + at + whole_pattern.len())),
        [b'^', anchored @ ..] => matcher.match_at(from, anchored).map(|end| (from, end)),
        _ => matcher.search(from, pattern),
    };
    match found {
        None => {
            lua.push_nil();
            1
        }
        Some((start, end)) if gives_positions => {
            lua.push_number(start as f64 + 1.0);
            lua.push_number(end as f64);
            2 + matcher.push_captures((start, end), 0)
        }
        Some(whole) => matcher.push_captures(whole, 1),
    }
}

fn gmatch(lua: Lua) -> i32 {
    const PATTERN: i32 = UPVALUE - 1;
    const POSITION: i32 = UPVALUE - 2;
    let next = native!(|lua| {
        // SAFETY: the running function holds both strings as upvalues, and never replaces them.
        let (text, pattern) = unsafe { (lua.check_bytes(UPVALUE), lua.check_bytes(PATTERN)) };
        let mut matcher = Matcher::new(lua, text);
        let found = matcher.search(lua.number(POSITION) as usize, until_zero(pattern));
        let Some((start, end)) = found else { return 0 };
        lua.push_number(end.max(start + 1) as f64);
        lua.replace(POSITION);
        matcher.push_captures((start, end), 1)
    });
    lua.check_string(1);
    lua.check_string(2);
    lua.set_top(2);
    lua.push_number(0.0);
    lua.push_native(next, 3);
    1
}

fn gsub(lua: Lua) -> i32 {
    // SAFETY: the argument stays on the stack until this function returns.
    let text = unsafe { lua.check_bytes(1) };
    // SAFETY: the argument stays on the stack until this function returns.
    let pattern = unsafe { until_zero(lua.check_bytes(2)) };
    let most = lua.integer_or(4, i64::MAX);
    if !matches!(
        lua.kind(3),
        Kind::Number | Kind::String | Kind::Table | Kind::Function
    ) {
        lua.bad_argument(3, "string/function/table expected");
    }
    let mut matcher = Matcher::new(lua, text);
    let mut out = Buffer::new(lua);
    let mut at = 0;
    let mut count = 0;
    while count < most && at <= text.len() {
        let found = match pattern {
            [b'^', anchored @ ..] if count == 0 => {
                matcher.match_at(0, anchored).map(|end| (0, end))
            }
            [b'^', ..] => None,
            _ => matcher.search(at, pattern),
        };
        let Some((start, end)) = found else { break };
        out.add(&text[at..start]);
        add_replacement(lua, &matcher, (start, end), &mut out);
        // After an empty match, the search moves on by one byte, or it would find the same match
        // again.
        at = end.max(start + 1);
        count += 1;
        out.add(text.get(end..at).unwrap_or_default());
    }
    out.add(text.get(at..).unwrap_or_default());
    out.finish();
    lua.push_number(count as f64);
    2
}

fn add_replacement(lua: Lua, matcher: &Matcher, whole: (usize, usize), out: &mut Buffer) {
    let matched = &matcher.text[whole.0..whole.1];
    // SAFETY: the argument stays on the stack until `gsub` returns.
    if let Some(mut template) = unsafe { lua.bytes(3) } {
        while let Some(at) = memchr::memchr(b'%', template) {
            lua.count_steps(1);
            out.add(&template[..at]);
            match template.get(at + 1).copied().unwrap_or(0) {
                b'0' => out.add(matched),
                digit @ b'1'..=b'9' => {
                    matcher.push_capture((digit - b'1').into(), whole);
                    out.add_value(-1);
                    lua.pop(1);
                }
                other => out.push(other),
            }
            template = template.get(at + 2..).unwrap_or_default();
        }
        return out.add(template);
    }
    if lua.kind(3) == Kind::Table {
        matcher.push_capture(0, whole);
        lua.get(3);
    } else {
        lua.copy(3);
        lua.call(matcher.push_captures(whole, 1), 1);
    }
    if lua.is_string_or_number(-1) {
        out.add_value(-1);
    } else if !lua.is_true(-1) {
        out.add(matched);
    } else {
        let type_name = lua.type_name(-1);
        lua.fail(format_args!("invalid replacement value (a {type_name})"));
    }
    lua.pop(1);
}

fn rep(lua: Lua) -> i32 {
    // SAFETY: the argument stays on the stack until this function returns.
    let text = unsafe { lua.check_bytes(1) };
    let count = lua.check_integer(2).max(0) as usize;
    let mut out = Buffer::new(lua);
    let len = text.len().saturating_mul(count);
    out.reserve(len);
    out.add(&text[..text.len().min(len)]);
    out.repeat_to(len);
    out.finish();
    lua.count_steps(len / 64);
    1
}
