//! Standard output. Text from users, documents and models passes through here, so that it cannot drive the terminal.

use std::io::{self, ErrorKind, Write};

use serde_json::Value;

/// A reader that has left, as `head` does, changes neither the command's work nor its exit code.
pub fn print(text: &str) -> io::Result<()> {
    print_if_read(text).map(drop)
}

pub fn print_line(text: &str) -> io::Result<()> {
    print(&format!("{text}\n"))
}

/// False once the reader has left.
pub fn print_if_read(text: &str) -> io::Result<bool> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(harmless(text).as_bytes()).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(false),
        written => written.map(|()| true),
    }
}

/// Loses nothing: what a terminal would obey is written as JSON's escapes.
pub fn print_json(value: &Value) -> io::Result<()> {
    let escaped =
        |letter| if is_obeyed(letter) { format!("\\u{:04x}", u32::from(letter)) } else { String::from(letter) };
    print(&format!("{value:#}\n").chars().map(escaped).collect::<String>())
}

/// On standard error, which leaves standard output to the result.
pub fn warn(text: &str) {
    let _ = writeln!(io::stderr(), "warning: {}", one_line(text));
}

pub fn harmless(text: &str) -> String {
    let letters = text.chars().filter(|&letter| letter != '\r');
    letters.map(|letter| if is_obeyed(letter) { char::REPLACEMENT_CHARACTER } else { letter }).collect()
}

/// For a cell or a title, where a line break could forge a row.
pub fn one_line(text: &str) -> String {
    harmless(&text.split_whitespace().collect::<Vec<_>>().join(" "))
}

/// Control characters, and the marks that reverse the direction of what follows.
fn is_obeyed(letter: char) -> bool {
    (letter.is_control() && !matches!(letter, '\n' | '\t'))
        || matches!(letter, '\u{202A}'..='\u{202E}' | '\u{2066}'..='\u{2069}')
}
