//! A BERT encoder on candle. Unlike the stock one it packs sequences without padding, and leaves the
//! word table on disk: that is 384 MB of the embedding model's 470, and a text needs a few rows of it.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use candle_core::{DType, Device, Module, Tensor};
use candle_nn::{LayerNorm, Linear};
use safetensors::tensor::{Metadata, TensorInfo};
use serde::Deserialize;

const WORDS: &str = "embeddings.word_embeddings.weight";

#[derive(Deserialize)]
struct Config {
    hidden_size: usize,
    num_attention_heads: usize,
    num_hidden_layers: usize,
    layer_norm_eps: f64,
}

pub struct Bert {
    config: Config,
    weights: Weights,
    /// With the embedding of the one token type added in.
    positions: Tensor,
    norm: LayerNorm,
    layers: Vec<Layer>,
}

struct Layer {
    query_key_value: Linear,
    attention_output: Linear,
    attention_norm: LayerNorm,
    expand: Linear,
    contract: Linear,
    output_norm: LayerNorm,
}

impl Bert {
    /// `prefix` starts the name of each of the encoder's tensors.
    pub fn load(folder: &Path, prefix: &'static str) -> Result<Self> {
        let config: Config = serde_json::from_slice(&std::fs::read(folder.join("config.json"))?)?;
        let weights = Weights::open(&folder.join("model.safetensors"), prefix)?;
        let linear = |name: String| weights.pair(&name).map(|(weight, bias)| Linear::new(weight, Some(bias)));
        let norm = |name: String| {
            weights.pair(&name).map(|(weight, bias)| LayerNorm::new(weight, bias, config.layer_norm_eps))
        };
        let layer = |index| -> Result<Layer> {
            let name = |part| format!("encoder.layer.{index}.{part}");
            let [query, key, value] =
                ["query", "key", "value"].map(|part| weights.pair(&format!("{}.{part}", name("attention.self"))));
            let (query, key, value) = (query?, key?, value?);
            // Scaling the query's weights once spares scaling every score.
            let scale = ((config.hidden_size / config.num_attention_heads) as f64).sqrt().recip();
            let (weight, bias) = ([(query.0 * scale)?, key.0, value.0], [(query.1 * scale)?, key.1, value.1]);
            Ok(Layer {
                query_key_value: Linear::new(Tensor::cat(&weight, 0)?, Some(Tensor::cat(&bias, 0)?)),
                attention_output: linear(name("attention.output.dense"))?,
                attention_norm: norm(name("attention.output.LayerNorm"))?,
                expand: linear(name("intermediate.dense"))?,
                contract: linear(name("output.dense"))?,
                output_norm: norm(name("output.LayerNorm"))?,
            })
        };
        let layers = (0..config.num_hidden_layers).map(layer).collect::<Result<_>>()?;
        let first_type = weights.tensor("embeddings.token_type_embeddings.weight")?.get(0)?;
        let positions = weights.tensor("embeddings.position_embeddings.weight")?.broadcast_add(&first_type)?;
        Ok(Self { norm: norm("embeddings.LayerNorm".into())?, config, weights, positions, layers })
    }

    /// A layer that the file holds on top of the encoder.
    pub fn head(&self, name: &str) -> Result<Linear> {
        self.weights.pair(name).map(|(weight, bias)| Linear::new(weight, Some(bias)))
    }

    /// One row for each token, sequence after sequence.
    pub fn forward(&self, sequences: &[Vec<u32>]) -> Result<Tensor> {
        let embed =
            |tokens: &Vec<u32>| Ok((self.weights.rows(WORDS, tokens)? + self.positions.narrow(0, 0, tokens.len())?)?);
        let mut states =
            self.norm.forward(&Tensor::cat(&sequences.iter().map(embed).collect::<Result<Vec<_>>>()?, 0)?)?;
        for layer in &self.layers {
            let projected = layer.query_key_value.forward(&states)?;
            let (mut attended, mut start) = (Vec::with_capacity(sequences.len()), 0);
            for sequence in sequences {
                attended.push(self.attend(&projected.narrow(0, start, sequence.len())?)?);
                start += sequence.len();
            }
            states = layer
                .attention_norm
                .forward(&(layer.attention_output.forward(&Tensor::cat(&attended, 0)?)? + states)?)?;
            let expanded = layer.expand.forward(&states)?.gelu_erf()?;
            states = layer.output_norm.forward(&(layer.contract.forward(&expanded)? + states)?)?;
        }
        Ok(states)
    }

    fn attend(&self, projected: &Tensor) -> candle_core::Result<Tensor> {
        let (length, heads) = (projected.dim(0)?, self.config.num_attention_heads);
        let by_head = projected.reshape((length, 3, heads, ()))?.permute((1, 2, 0, 3))?.contiguous()?;
        let (query, key, value) = (by_head.get(0)?, by_head.get(1)?, by_head.get(2)?);
        let attention = candle_nn::ops::softmax_last_dim(&query.matmul(&key.t()?)?)?;
        attention.matmul(&value)?.transpose(0, 1)?.reshape((length, self.config.hidden_size))
    }
}

/// A safetensors file, read by position.
struct Weights {
    file: File,
    header: Metadata,
    data_start: usize,
    prefix: &'static str,
}

impl Weights {
    fn open(path: &Path, prefix: &'static str) -> Result<Self> {
        let file = File::open(path)?;
        let mut length = [0; 8];
        file.read_exact_at(&mut length, 0)?;
        let length = u64::from_le_bytes(length);
        ensure!(length < file.metadata()?.len(), "{} is not a safetensors file", path.display());
        let mut header = vec![0; usize::try_from(length)?];
        file.read_exact_at(&mut header, 8)?;
        Ok(Self { file, prefix, data_start: 8 + header.len(), header: serde_json::from_slice(&header)? })
    }

    fn pair(&self, name: &str) -> Result<(Tensor, Tensor)> {
        Ok((self.tensor(&format!("{name}.weight"))?, self.tensor(&format!("{name}.bias"))?))
    }

    fn tensor(&self, name: &str) -> Result<Tensor> {
        let info = self.info(name)?;
        let mut bytes = vec![0; info.data_offsets.1 - info.data_offsets.0];
        self.file.read_exact_at(&mut bytes, (self.data_start + info.data_offsets.0) as u64)?;
        Ok(Tensor::from_raw_buffer(&bytes, DType::F32, &info.shape, &Device::Cpu)?)
    }

    fn rows(&self, name: &str, rows: &[u32]) -> Result<Tensor> {
        let info = self.info(name)?;
        let width = *info.shape.last().context("a table has no columns")?;
        let row_bytes = width * size_of::<f32>();
        let mut bytes = vec![0; rows.len() * row_bytes];
        for (&row, target) in rows.iter().zip(bytes.chunks_exact_mut(row_bytes)) {
            self.file
                .read_exact_at(target, (self.data_start + info.data_offsets.0 + row as usize * row_bytes) as u64)?;
        }
        Ok(Tensor::from_raw_buffer(&bytes, DType::F32, &[rows.len(), width], &Device::Cpu)?)
    }

    fn info(&self, name: &str) -> Result<&TensorInfo> {
        self.header
            .info(&format!("{}{name}", self.prefix))
            .or(self.header.info(name))
            .filter(|info| info.dtype == safetensors::Dtype::F32)
            .with_context(|| format!("the model lacks {name} in 32-bit floats"))
    }
}
