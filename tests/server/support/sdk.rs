//! Runs the scripts of tests/clients/, which use the official SDKs.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use super::{repository_file, skip};

#[track_caller]
fn succeed(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    assert!(output.status.success(), "{stdout}{stderr}");
    stdout
}

/// An interpreter with the pinned packages, installed under target/ the first time. `None` if this machine cannot make one.
static PYTHON: LazyLock<Option<PathBuf>> = LazyLock::new(|| {
    let (environment, requirements) =
        (Path::new(env!("CARGO_TARGET_TMPDIR")).join("python"), repository_file("tests/clients/requirements.txt"));
    let (python, installed) = (environment.join("bin/python"), environment.join("requirements.txt"));
    if std::fs::read(&installed).ok() != std::fs::read(&requirements).ok() {
        let made = Command::new("python3").args(["-m", "venv", "--clear"]).arg(&environment).output();
        made.ok().filter(|output| output.status.success())?;
        succeed(Command::new(&python).args(["-m", "pip", "install", "--quiet", "--requirement"]).arg(&requirements));
        std::fs::copy(requirements, installed).unwrap();
    }
    Some(python)
});

/// A folder under target/ with the pinned npm packages.
pub static NODE_PACKAGES: LazyLock<Option<PathBuf>> = LazyLock::new(|| {
    let (folder, manifest) =
        (Path::new(env!("CARGO_TARGET_TMPDIR")).join("node"), repository_file("tests/clients/package.json"));
    if std::fs::read(folder.join("installed.json")).ok() != std::fs::read(&manifest).ok() {
        Command::new("npm").arg("--version").output().ok()?;
        std::fs::create_dir_all(&folder).unwrap();
        std::fs::copy(&manifest, folder.join("package.json")).unwrap();
        succeed(Command::new("npm").args(["install", "--omit=dev", "--no-audit", "--no-fund"]).current_dir(&folder));
        std::fs::copy(manifest, folder.join("installed.json")).unwrap();
    }
    Some(folder)
});

/// What the script printed. `None` if it was skipped for want of its interpreter, which CI does not allow.
pub async fn run(script: &'static str, args: &[&str]) -> Option<String> {
    let args: Vec<String> = args.iter().map(|&arg| arg.to_owned()).collect();
    let run = move || {
        let source = repository_file("tests/clients").join(script);
        let mut command = if script.ends_with(".py") {
            let mut python = Command::new(PYTHON.as_ref().or_else(|| skip("Python"))?);
            python.arg(source);
            python
        } else {
            // Node looks for packages beside the script.
            let copy = NODE_PACKAGES.as_ref().or_else(|| skip("Node"))?.join(script);
            std::fs::copy(source, &copy).unwrap();
            let mut node = Command::new("node");
            node.arg(copy);
            node
        };
        command.args(args).env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        Some(succeed(command.env("PYTHONDONTWRITEBYTECODE", "1").env("PYTHONUTF8", "1")))
    };
    tokio::task::spawn_blocking(run).await.unwrap()
}
