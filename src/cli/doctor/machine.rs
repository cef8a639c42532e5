//! What this machine must offer: an address, local models and the programs that read scans.

use std::io::ErrorKind;

use tokio::process::Command;

use super::finding::{Finding, cause};
use super::{PATIENCE, in_time};
use crate::config::Config;
use crate::http::listen;
use crate::inference::LocalModel;
use crate::knowledge::extract::child::pipe;
use crate::knowledge::{EmbeddingModel, EnglishModel, LOCAL_MODEL, Reranker};
use crate::privacy::NameModel;
use crate::store::DataDir;

pub async fn listen_address(address: &str, data: &DataDir) -> Finding {
    const CHECK: &str = "listen address";
    let Err(error) = in_time(listen(address)).await else { return Finding::ok(CHECK, format!("{address} is free")) };
    let is_taken = error.downcast_ref::<std::io::Error>().is_some_and(|error| error.kind() == ErrorKind::AddrInUse);
    if is_taken && data.is_locked() {
        return Finding::ok(CHECK, format!("{address} is in use, and this installation's server is running"));
    }
    let mend = "stop whatever holds it, or choose another with server.listen or --listen";
    Finding::failed(CHECK, format!("{address}: {}", cause(&error)), mend)
}

pub fn local_models(config: &Config) -> impl Iterator<Item = Finding> {
    let embeds = config.embeddings.enabled && config.embeddings.model.as_str() == LOCAL_MODEL;
    let models = [
        embeds.then(local_model::<EmbeddingModel>),
        (embeds && config.embeddings.english_model).then(local_model::<EnglishModel>),
        config.rag.rerank.then(local_model::<Reranker>),
        config.privacy.name_model.then(local_model::<NameModel>),
    ];
    models.into_iter().flatten()
}

fn local_model<M: LocalModel>() -> Finding {
    const CHECK: &str = "local model";
    let (role, source) = (M::ROLE, M::SOURCE);
    match source.folder() {
        Ok(_) if source.is_cached() => Finding::ok(CHECK, format!("{role} is downloaded")),
        Ok(folder) => Finding::warning(
            CHECK,
            format!("{role} is not downloaded, and until it is, {}", M::MEANWHILE),
            format!("the server fetches it when first needed; with no network, copy it to {}", folder.display()),
        ),
        Err(error) => Finding::warning(CHECK, format!("{role}: {}", cause(&error)), "set HF_HOME to a writable folder"),
    }
}

pub async fn ocr() -> Finding {
    const CHECK: &str = "scanned pages";
    let output_of = async |program: &str, flag: &str| {
        let output = pipe(Command::new(program).arg(flag), b"", PATIENCE).await.ok()?;
        output.status.success().then(|| String::from_utf8_lossy(&output.stdout).into_owned())
    };
    let (languages, renderer) = tokio::join!(output_of("tesseract", "--list-langs"), output_of("pdftoppm", "-v"));
    let reads = |language: &str| languages.iter().flat_map(|list| list.lines()).any(|line| line == language);
    let needs = [
        (languages.is_some(), "tesseract", "tesseract-ocr"),
        (reads("eng"), "English data", "tesseract-ocr-eng"),
        (reads("por"), "Portuguese data", "tesseract-ocr-por"),
        (renderer.is_some(), "pdftoppm", "poppler-utils"),
    ];
    let (missing, packages): (Vec<_>, Vec<_>) =
        needs.into_iter().filter(|(is_there, ..)| !is_there).map(|(_, name, package)| (name, package)).unzip();
    if missing.is_empty() {
        return Finding::ok(CHECK, "tesseract and pdftoppm can read them");
    }
    let mend = format!("on Debian, apt-get install {}", packages.join(" "));
    Finding::warning(CHECK, format!("missing, to read them: {}", missing.join(", ")), mend)
}
