//! LOLWUT: a picture, and the version.

use rand::RngExt;

use super::prelude::*;
use crate::resp::REDIS_VERSION;

pub const COMMANDS: &[Command] = &[Command::data("lolwut", -1, lolwut, "readonly fast").docs(
    "5.0.0",
    "[VERSION version]",
    "Draws a wall of hand stencils in red ochre, which is what reddle is.",
)];

const HAND: [&str; 6] = [
    "  | | |    ",
    "| | | |    ",
    "| | | |  / ",
    "|||||||//  ",
    " ||||||    ",
    "  ||||     ",
];
const HANDS: usize = 5;

fn lolwut(call: &mut Call) -> Outcome {
    if call.args.remaining() >= 2 && call.args.eat("VERSION") {
        call.args.next_i64()?;
    }
    let mut rng = rand::rng();
    let mut text = String::new();
    let heights: [usize; HANDS] = std::array::from_fn(|_| rng.random_range(1..4));
    for row in 0..HAND.len() + 4 {
        for top in heights {
            let stencil = row
                .checked_sub(top)
                .and_then(|row| HAND.get(row))
                .unwrap_or(&"");
            // The pigment is blown around the hand, which leaves the wall bare.
            let spray = |mark| {
                if mark == ' ' {
                    ['#', '#', '%', '*'][rng.random_range(0..4)]
                } else {
                    ' '
                }
            };
            text.extend(format!("  {stencil:12}").chars().map(spray));
        }
        text.push('\n');
    }
    text += &format!(
        "\nreddle {}, as Redis ver. {REDIS_VERSION}\n",
        env!("CARGO_PKG_VERSION")
    );
    call.reply.verbatim(text.as_bytes());
    Ok(())
}
