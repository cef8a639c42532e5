//! Loads a folder. Loading it again adds new files and new versions of changed ones.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use walkdir::WalkDir;

use super::Knowledge;
use super::documents::Upload;
use super::extract::EXTENSIONS;
use crate::access::Caller;
use crate::store::{Id, sha256};

pub struct File {
    pub path: PathBuf,
    /// Within the folder, so that the folder can move.
    pub name: String,
}

#[derive(Default)]
pub struct Loaded {
    pub added: usize,
    pub unchanged: usize,
    pub refused: usize,
    pub first_document: Option<Id>,
}

/// The documents under `folder`, in name order. A folder also holds keys and code that nobody meant to publish,
/// so hidden files, editors' lock files and unknown extensions are left out.
pub fn files_in(folder: &Path) -> Result<Vec<File>> {
    let root = folder.canonicalize().with_context(|| format!("cannot open the folder {}", folder.display()))?;
    let is_hidden =
        |entry: &walkdir::DirEntry| entry.depth() > 0 && entry.file_name().to_string_lossy().starts_with(['.', '~']);
    let (mut files, mut others) = (Vec::new(), Vec::new());
    for entry in
        WalkDir::new(&root).follow_links(true).sort_by_file_name().into_iter().filter_entry(|entry| !is_hidden(entry))
    {
        match entry {
            Err(error) => tracing::warn!("skipped: {error}"),
            Ok(entry) if !entry.file_type().is_file() => {}
            Ok(entry) if has_known_extension(entry.path()) => {
                let within = entry
                    .path()
                    .strip_prefix(&root)
                    .ok()
                    .filter(|_| entry.depth() > 0)
                    .unwrap_or(entry.file_name().as_ref());
                files.push(File { name: within.to_string_lossy().into_owned(), path: entry.into_path() })
            }
            Ok(entry) => others.push(entry.file_name().to_string_lossy().into_owned()),
        }
    }
    if !others.is_empty() {
        tracing::warn!(
            "skipped files of other kinds, {} in all: {}",
            others.len(),
            others[..others.len().min(10)].join(", ")
        );
    }
    Ok(files)
}

fn has_known_extension(path: &Path) -> bool {
    path.extension().is_some_and(|own| EXTENSIONS.iter().any(|known| own.eq_ignore_ascii_case(known)))
}

impl Knowledge {
    /// A file that is refused is logged with its cause and does not stop the rest.
    pub async fn load_files(&self, caller: &Caller, files: &[File]) -> Loaded {
        let mut loaded = Loaded::default();
        for file in files {
            match self.load_file(caller, file).await {
                Ok((id, is_new)) => {
                    *if is_new { &mut loaded.added } else { &mut loaded.unchanged } += 1;
                    loaded.first_document.get_or_insert(id);
                }
                Err(error) => {
                    tracing::warn!("skipped {}: {error}", file.name);
                    loaded.refused += 1;
                }
            }
        }
        loaded
    }

    async fn load_file(&self, caller: &Caller, File { path, name }: &File) -> Result<(Id, bool)> {
        self.extractor.check_size(tokio::fs::metadata(path).await?.len())?;
        let content = tokio::fs::read(path).await?;
        let previous_version_id = match self.by_source(caller, name).await? {
            Some((latest, checksum)) if checksum == hex::encode(sha256(&content)) => return Ok((latest, false)),
            loaded => loaded.map(|(latest, _)| latest),
        };
        let upload = Upload {
            file_name: name.clone(),
            content: content.into(),
            previous_version_id,
            source: Some(name.clone()),
            ..Upload::default()
        };
        let document = self.upload(&caller.permit()?, &caller.permit()?, upload).await?;
        if let Some(warning) = document.warning {
            tracing::warn!("{name}: {warning}");
        }
        Ok((document.id, true))
    }
}
