//! The settings of each service, judged by the code that `serve` runs, on a throwaway database.

use anyhow::Result;

use super::finding::{Finding, cause};
use crate::access::{Authenticator, BuiltInRoles};
use crate::cli::settings;
use crate::config::{Config, ProviderConfig};
use crate::packs::Catalog;
use crate::providers::Providers;
use crate::store::{DataDir, Database, Store};

pub async fn examine(config: &Config) -> Vec<Finding> {
    let mut findings = Vec::from_iter([tls(config), prices(config), mail(config)].into_iter().flatten());
    match rehearse(config).await {
        Ok(rehearsed) => findings.extend(rehearsed),
        Err(error) => {
            findings.push(Finding::failed("temporary folder", cause(&error), "set TMPDIR to a writable folder"));
        }
    }
    findings
}

async fn rehearse(config: &Config) -> Result<Vec<Finding>> {
    let folder = tempfile::tempdir()?;
    let data = DataDir::create(folder.path())?;
    let database = Database::sqlite_file(&data.database(), &config.database).await?;
    let store = Store::open(database.clone(), &data.master_key()?).await?;

    let packs = Catalog::open(&database, &config.packs).await;
    let names = packs.map(|catalog| Vec::from_iter(catalog.packs().map(|pack| pack.name.as_str())).join(", "));
    let mut findings = vec![Finding::of("packs", names, "correct the pack's file, or [packs]; see docs/packs.md")];
    if !config.issuers.is_empty() {
        let opened = Authenticator::open(store.clone(), BuiltInRoles::default(), config).await;
        findings.push(Finding::of(
            "issuers",
            opened.map(|_| "well formed"),
            "correct [[issuers]]; see docs/sign-in.md",
        ));
    }
    match Providers::new(&store, config) {
        Err(error) => findings.push(Finding::failed(
            "providers",
            cause(&error),
            "correct [[providers]], [aliases] or [vault]; see docs/providers.md",
        )),
        Ok(_) if config.providers.is_empty() => findings.push(Finding::warning(
            "providers",
            "there is none, so only `extractive` and tenants' own keys give answers",
            "set OPENAI_API_KEY, ANTHROPIC_API_KEY or GEMINI_API_KEY, or add [[providers]]",
        )),
        Ok(_) => findings.extend(config.providers.iter().map(provider_key)),
    }
    database.close().await;
    Ok(findings)
}

fn provider_key(provider: &ProviderConfig) -> Finding {
    const CHECK: &str = "providers";
    let name = &provider.name;
    match (&provider.api_key, provider.local) {
        (Some(_), _) => Finding::ok(CHECK, format!("{name} has a key")),
        (None, true) => Finding::ok(CHECK, format!("{name} is local, and has no key")),
        (None, false) => Finding::warning(
            CHECK,
            format!("{name} has no key"),
            "if it needs one, give it api_key_env or api_key_file; see docs/providers.md",
        ),
    }
}

fn tls(config: &Config) -> Option<Finding> {
    config.server.tls.as_ref()?;
    let read = settings::check_tls(config).map(|()| "the certificate and its key match");
    Some(Finding::of("tls", read, "name a PEM certificate chain and its own key, which the server's user can read"))
}

fn prices(config: &Config) -> Option<Finding> {
    let read = || settings::check_prices(config).map(|()| "well formed");
    (!config.prices.is_empty()).then(|| Finding::of("prices", read(), "correct [prices]; see docs/budgets.md"))
}

fn mail(config: &Config) -> Option<Finding> {
    const CHECK: &str = "mail";
    let lacks_password = config.sign_in.mail.as_ref()?.username.is_some() && config.secrets.mail_password.is_none();
    Some(match settings::check_mail(config) {
        Ok(()) if lacks_password => {
            Finding::warning(CHECK, "sign_in.mail has a username and no password", "set PORTARIA_MAIL_PASSWORD")
        }
        checked => Finding::of(CHECK, checked.map(|()| "well formed"), "correct sign_in.mail; see docs/sign-in.md"),
    })
}
