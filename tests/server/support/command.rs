//! The `portaria` command, as a script sees it.

use std::process::Output;

use tokio::process::Command;

use super::{TestApp, User, Value};

pub struct Ran {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl From<Output> for Ran {
    fn from(output: Output) -> Self {
        let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        Self { code: output.status.code().unwrap(), stdout, stderr }
    }
}

impl Ran {
    pub async fn of(command: &mut Command) -> Self {
        command.output().await.unwrap().into()
    }

    #[track_caller]
    pub fn text(&self) -> &str {
        assert_eq!(self.code, 0, "{}{}", self.stdout, self.stderr);
        &self.stdout
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(self.text()).unwrap()
    }

    #[track_caller]
    pub fn failed(&self, code: i32, cause: &str) {
        assert!(self.code == code && self.stderr.contains(cause), "exit code {}: {}", self.code, self.stderr);
    }
}

/// With nothing of the developer's environment.
pub fn portaria(words: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_portaria"));
    command.env_clear().args(words.split(' ')).kill_on_drop(true);
    command
}

pub fn command_of(app: &TestApp, user: &User, words: &str) -> Command {
    let mut command = portaria(words);
    command.env("PORTARIA_URL", &app.url).env("PORTARIA_KEY", &user.key);
    command
}

pub async fn run(app: &TestApp, user: &User, words: &str) -> Ran {
    Ran::of(&mut command_of(app, user, words)).await
}
