use rand::prelude::*;

use super::parser::MAX_DEPTH;
use super::*;

/// Evaluates with `@t` as "Hello", `@n` as 5 and every other property missing.
fn shown(text: &str) -> String {
    let value = Expression::parse(text.as_bytes()).and_then(|expression| {
        expression.evaluate(|index| match &*expression.properties()[index] {
            b"t" => Some(Value::string(b"Hello")),
            b"n" => Some(5.0.into()),
            _ => None,
        })
    });
    value.map_or_else(|error| error.to_string(), |value| show(&value))
}

fn show(value: &Value) -> String {
    match value {
        Value::Null => "null".into(),
        Value::Array(items) => items.iter().map(show).collect::<Vec<_>>().join("|"),
        _ => error::lossy(&value.to_bytes()),
    }
}

/// Checks lines of the form `expression -> result`.
#[track_caller]
fn check(lines: &str) {
    for line in lines.trim().lines() {
        let (text, expected) = line.trim().split_once(" -> ").unwrap();
        assert_eq!(shown(text), expected, "{text}");
    }
}

#[test]
fn operators_bind_and_convert_as_in_redisearch() {
    check(
        r#"
        1+2*3 -> 7
        2*3^2 -> 36
        @n-1 -> 4
        1 - -1 -> 2
        1||0&&0 -> 0
        !1==2 -> 1
        1+!0+1 -> 1
        1||@none -> 1
        1/0 -> nan
        5%0.5 -> nan
        -5.5%3 -> -2
        ""+" 1"+"0x10" -> 17
        "10"<"9" -> 1
        "10"<9 -> 0
        NULL<-inf -> 1
        NULL==0 -> 0
        @t!=1 -> 1
        'a\'b\n\\x' -> a'b\n\x
        "#,
    );
}

#[test]
fn numbers_print_with_twelve_digits() {
    check(
        "
        1/3 -> 0.333333333333
        -2.5 -> -2.5
        0.0001 -> 0.0001
        0.00001 -> 1e-05
        99.9999999999999 -> 100
        1e18 -> 1000000000000000000
        1e20 -> 1e+20
        123456789012345.5 -> 1.23456789012e+14
        +inf -> inf
        ",
    );
}

#[test]
fn functions_compute() {
    check(
        r#"
        UPPER(@t) -> HELLO
        upper(1) -> null
        abs("x") -> nan
        exists(@none) + exists(@t) -> 1
        case(@n > 1, "big", @none) -> big
        substr(@t,1,-1) -> ell
        substr(@t,-2,9) -> lo
        format("%s %s %%",1.5,NULL) -> 1.5 (null) %
        split("a, b;;c ",",;") -> a|b|c
        timefmt(-1) -> 1969-12-31T23:59:59Z
        timefmt(1517417144,"%c %j %q") -> Wed Jan 31 16:45:44 2018 031 1
        timefmt(1e18) -> null
        parsetime("2018-01-31T16:45:44Z","%FT%TZ") -> 1517417144
        parsetime("2018 x","%Y") -> 1514678400
        parsetime("10:11","%H:%M") -> -2209038540
        parsetime("2018-02-31","%F") -> 1520035200
        hour(-1) -> null
        minute(119.5) -> 60
        month(1517417144) -> 1514764800
        dayofyear(1517417144) -> 30
        geodistance("1,2",1,3) -> 111226.3
        geodistance("1,2",1) -> nan
        matched_terms() -> null
        "#,
    );
}

#[test]
fn errors_say_what_is_wrong() {
    check(
        r#"
        1 2 -> Syntax error at offset 2 near '2'
        1 + -> Syntax error at offset 2 near '1'
        () -> Syntax error at offset 1 near ''
        -@n -> Syntax error at offset 1 near 'n'
        upper(1,) -> Syntax error at offset 8 near '1'
        null -> Unknown symbol 'null'
        up(1) -> Unknown function name 'up'
        exists(@none+1) -> none: has no value, consider using EXISTS if applicable
        @t+1 -> Could not convert value to a number
        @t<1 -> Error converting string 'Hello' to number
        case(1) -> Invalid arguments for function 'case'
        format("%d",1) -> Unknown format specifier passed
        "#,
    );
}

#[test]
fn nesting_is_limited_and_chains_are_not() {
    let nested = |depth| format!("{}1{}", "0||0<1+1*abs(".repeat(depth), ")".repeat(depth));
    assert_eq!(shown(&nested(MAX_DEPTH)), "1");
    assert_eq!(
        shown(&nested(MAX_DEPTH + 1)),
        ExpressionError::TooDeep.to_string()
    );
    assert_eq!(shown(&format!("{}1", "1+".repeat(50_000))), "50001");
}

#[test]
fn format_cannot_grow_a_string_without_bound() {
    let expression = Expression::parse(br#"format("%s%s", @s, @s)"#).unwrap();
    let long = Value::string(&vec![0; strings::MAX_FORMATTED_BYTES]);
    assert_eq!(
        expression.evaluate(|_| Some(long.clone())),
        Err(ExpressionError::ResultTooLong)
    );
}

#[test]
fn occurrences_are_counted_as_by_a_scan() {
    let mut rng = StdRng::seed_from_u64(1);
    let mut word = |max_len| -> Vec<u8> {
        (0..rng.random_range(1..max_len))
            .map(|_| rng.random_bool(0.25).into())
            .collect()
    };
    for _ in 0..5000 {
        let (text, part) = (word(40), word(8));
        let expected = text.windows(part.len()).filter(|it| *it == part).count();
        assert_eq!(strings::count_occurrences(&text, &part), expected);
    }
}
