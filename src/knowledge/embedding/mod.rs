//! Turning text into vectors, here or at a provider, by the model that the tenant has chosen.

mod choice;
pub mod english;
mod local;

use std::time::Duration;

use futures_util::future::BoxFuture;

pub use choice::{Choice, routes};
pub use local::{LOCAL_MODEL, Model};

use super::vector_index::Vector;
use super::{Knowledge, KnowledgeError};
use crate::access::Caller;
use crate::error::ApiError;
use crate::inference::{self, Priority};

const LONGEST_WAIT_FOR_QUESTION: Duration = Duration::from_secs(60);

/// The pipeline, which masks and meters a call for vectors as it does any other.
pub trait ProviderEmbeddings: Send + Sync {
    /// One vector for each text, all of one length.
    fn embed<'a>(
        &'a self,
        caller: &'a Caller,
        model: &'a str,
        texts: Vec<String>,
    ) -> BoxFuture<'a, Result<Vec<Vec<f32>>, ApiError>>;
}

impl Knowledge {
    /// `None` while the local model is not at hand.
    pub async fn embed_locally(
        &self,
        texts: Vec<String>,
        priority: Priority,
    ) -> Result<Option<Vec<(Vec<f32>, usize)>>, KnowledgeError> {
        let Some(model) = self.embedder.if_at_hand().await else { return Ok(None) };
        inference::run(priority, move || model.embed_all(&texts)).await.map(Some).map_err(KnowledgeError::Model)
    }

    /// Unit vectors. `None` while the local model is not at hand.
    pub(super) async fn embed(
        &self,
        caller: &Caller,
        model: &str,
        texts: Vec<String>,
        priority: Priority,
    ) -> Result<Option<Vec<Vec<f32>>>, KnowledgeError> {
        if model == LOCAL_MODEL {
            let embedded = self.embed_locally(texts, priority).await?;
            return Ok(embedded.map(|vectors| vectors.into_iter().map(|(vector, _)| vector).collect()));
        }
        let Some(provider) = self.outside.as_ref().map(|outside| &outside.provider) else { return Ok(None) };
        let vectors = provider.embed(caller, model, texts).await.map_err(KnowledgeError::Provider)?;
        Ok(Some(vectors.into_iter().map(unit).collect()))
    }

    /// A search goes on by keywords when there is no vector, and the text says why.
    pub(super) async fn embed_question(
        &self,
        caller: &Caller,
        question: String,
    ) -> Result<(Option<Vector>, Option<String>), KnowledgeError> {
        if !self.embedder.is_enabled() {
            return Ok((None, None));
        }
        let model = self.choice_of(caller.db()).await?.serving;
        let embedding = self.embed(caller, &model, vec![question], Priority::Question);
        let without_vector = |cause: &dyn std::fmt::Display| {
            Ok((None, Some(format!("search is by keywords (BM25) alone, because {model} failed: {cause}"))))
        };
        match tokio::time::timeout(LONGEST_WAIT_FOR_QUESTION, embedding).await {
            Ok(Ok(Some(mut vectors))) => Ok((vectors.pop().map(|values| Vector::Meaning { model, values }), None)),
            Ok(Ok(None)) => Ok((None, self.embedder.warning())),
            Ok(Err(KnowledgeError::Provider(cause))) => without_vector(&cause),
            Ok(Err(other)) => Err(other),
            Err(elapsed) => without_vector(&elapsed),
        }
    }
}

fn unit(mut vector: Vec<f32>) -> Vec<f32> {
    let length = vector.iter().map(|value| value * value).sum::<f32>().sqrt().max(f32::EPSILON);
    vector.iter_mut().for_each(|value| *value /= length);
    vector
}
