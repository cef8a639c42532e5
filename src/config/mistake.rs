use std::fmt::Display;
use std::path::Path;

/// Something that the operator wrote is wrong, so trying again will not help. It has an exit code of its own.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Mistake(String);

impl Mistake {
    pub fn new(message: impl Display) -> Self {
        Self(message.to_string())
    }

    pub fn in_file(file: Option<&Path>, message: impl Display) -> Self {
        match file {
            Some(file) => Self(format!("{}: {message}", file.display())),
            None => Self::new(message),
        }
    }
}
