//! The data folder, the database and the master key.

use std::cmp::Ordering;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use rustix::fs::{Access, access};
use secrecy::ExposeSecret;

use super::finding::{Finding, cause};
use super::in_time;
use crate::cli::installation::master_key_in_environment;
use crate::config::Config;
use crate::store::{DataDir, Inspection};

pub fn data_folder(folder: &Path) -> Finding {
    const CHECK: &str = "data folder";
    let nearest = folder.ancestors().find(|path| path.exists()).unwrap_or(Path::new("."));
    let name = nearest.display();
    if !nearest.is_dir() {
        return Finding::failed(CHECK, format!("{name} is not a folder"), "name a folder with --data-dir");
    }
    if let Err(error) = access(nearest, Access::WRITE_OK | Access::EXEC_OK) {
        let mend = "give it to the server's user with chown, or name another with --data-dir";
        return Finding::failed(CHECK, format!("cannot write to {name}: {error}"), mend);
    }
    if nearest != folder {
        let mend = "`portaria serve` makes it; if your data is elsewhere, name it with --data-dir";
        return Finding::warning(CHECK, format!("{} does not exist yet", folder.display()), mend);
    }
    if is_open_to_others(folder) {
        return Finding::warning(CHECK, format!("{name} is open to other users"), format!("chmod 700 {name}"));
    }
    Finding::ok(CHECK, format!("{name} is writable and private"))
}

pub async fn database_and_master_key(config: &Config, data: &DataDir) -> [Finding; 2] {
    const CHECK: &str = "database";
    let (inspected, mend) = match &config.secrets.database_url {
        Some(url) => (
            in_time(Inspection::of_url(url.expose_secret())).await,
            "start the database, and check the host, user and password in PORTARIA_DATABASE_URL",
        ),
        None => (
            in_time(Inspection::of_file(&data.database())).await,
            "let the server's user read portaria.db; if it is damaged, use `portaria restore`",
        ),
    };
    let database = match &inspected {
        Err(error) => Finding::failed(CHECK, cause(error), mend),
        Ok(Inspection { schema: None, .. }) => Finding::ok(CHECK, "empty; the first start sets it up"),
        Ok(Inspection { schema: Some(version), own_schema, .. }) => match version.cmp(own_schema) {
            Ordering::Equal => Finding::ok(CHECK, format!("reachable, at schema {version}")),
            Ordering::Less => Finding::warning(
                CHECK,
                format!("at schema {version}; the next start moves it to {own_schema}, for good"),
                "back it up, then start the server",
            ),
            Ordering::Greater => Finding::failed(
                CHECK,
                format!("at schema {version}, which is newer than this release's {own_schema}"),
                "run the later release that wrote it, or restore a backup from before that",
            ),
        },
    };
    [database, master_key(config, data, inspected.ok().filter(Inspection::has_master_key))]
}

/// `database` is there if it was read, and already depends on a key.
fn master_key(config: &Config, data: &DataDir, database: Option<Inspection>) -> Finding {
    const CHECK: &str = "master key";
    const RESTORE: &str = "restore master.key from your backup, or set PORTARIA_MASTER_KEY to the right key";
    let file = data.master_key_file();
    let (source, key) = match master_key_in_environment(config).transpose() {
        Some(key) => ("PORTARIA_MASTER_KEY".into(), key),
        None if file.exists() => (file.display().to_string(), data.master_key()),
        None if database.is_some() => return Finding::failed(CHECK, format!("{} is missing", file.display()), RESTORE),
        None => return Finding::ok(CHECK, "none yet; the first start makes one"),
    };
    match key.map(|key| database.map(|database| database.is_opened_by(&key))) {
        Err(error) => Finding::failed(CHECK, cause(&error), RESTORE),
        Ok(Some(false)) if data.is_rotating() => {
            Finding::warning(CHECK, "a rotation was cut short", "start the server, which finishes it")
        }
        Ok(Some(false)) => Finding::failed(CHECK, format!("{source} is not this database's key"), RESTORE),
        Ok(_) if is_open_to_others(&file) => {
            Finding::warning(CHECK, "master.key is open to other users", format!("chmod 600 {}", file.display()))
        }
        Ok(Some(true)) => Finding::ok(CHECK, format!("{source} opens the database")),
        Ok(None) => Finding::ok(CHECK, format!("{source} is well formed")),
    }
}

fn is_open_to_others(path: &Path) -> bool {
    path.metadata().is_ok_and(|metadata| metadata.permissions().mode() & 0o077 != 0)
}
