//! What a scenario tells its viewer.

use std::fmt::Display;

/// Announces a step.
pub fn step(text: impl Display) {
    println!("\n==> {text}");
}

/// Shows a step's outcome.
pub fn note(text: impl Display) {
    text.to_string().lines().for_each(|line| println!("    {line}"));
}
