//! The layers of an encoder. Each takes and gives rows of floats, one row for each token.

use anyhow::Result;
use rten_gemm::{GemmExecutor, GemmInputA, GemmInputB, GemmOptions, GemmUninitOptions, PackedBMatrix};
use rten_simd::{Isa, SimdOp};
use rten_tensor::Matrix;
use rten_vecmath::{Normalize, NormalizeOptions, Softmax, Sum, SumSquareSub};

type IntegerGemm = GemmExecutor<u8, i8, i32>;

/// Multiplies in 8 bits, with a scale for each output and for each token.
pub struct Linear {
    weights: PackedBMatrix<i8>,
    scales: Vec<f32>,
    /// Of each output's weights.
    totals: Vec<i32>,
    bias: Vec<f32>,
}

impl Linear {
    /// `weight` has a row for each output.
    pub fn new((weight, bias): (Vec<f32>, Vec<f32>)) -> Result<Self> {
        let (gemm, inputs) = (IntegerGemm::new(), weight.len() / bias.len());
        // Without VNNI, two products are added in 16 bits, which 7-bit weights cannot overflow.
        let largest = if gemm.may_saturate() { 63.0 } else { 127.0 };
        let (mut scales, mut integers) = (Vec::new(), Vec::with_capacity(weight.len()));
        for row in weight.chunks_exact(inputs) {
            let (low, high) = range_with_zero(row);
            let scale = high.max(-low).max(f32::MIN_POSITIVE) / largest;
            integers.extend(row.iter().map(|value| (value / scale + 0.5_f32.copysign(*value)) as i8));
            scales.push(scale);
        }
        let totals = integers.chunks_exact(inputs).map(|row| row.iter().copied().map(i32::from).sum()).collect();
        let by_input = Matrix::from_slice_with_strides([inputs, bias.len()], &integers, [1, inputs])?;
        Ok(Self { weights: gemm.prepack_b(by_input), scales, totals, bias })
    }

    pub fn outputs(&self) -> usize {
        self.bias.len()
    }

    pub fn forward(&self, input: &[f32]) -> Result<Vec<f32>> {
        let inputs = self.weights.rows();
        let Quantised { bytes, scales, zeros } = Quantise { input, width: inputs }.dispatch();
        let tokens = scales.len();
        let mut sums = Vec::with_capacity(tokens * self.outputs());
        let sums = IntegerGemm::new().gemm_uninit(
            &mut sums.spare_capacity_mut()[..tokens * self.outputs()],
            GemmInputA::Unpacked(Matrix::try_from_data([tokens, inputs], bytes.as_slice())?),
            GemmInputB::Packed(&self.weights),
            // The crate's own zero points are right only for the first few rows, so `Rescale` takes them out.
            GemmUninitOptions::default(),
        )?;
        Ok(Rescale { sums, token_scales: &scales, zeros: &zeros, layer: self }.dispatch())
    }
}

/// This and `Rescale` are `SimdOp`s so that their plain loops are compiled for this processor's widest vectors.
struct Quantise<'a> {
    input: &'a [f32],
    width: usize,
}

struct Quantised {
    bytes: Vec<u8>,
    scales: Vec<f32>,
    zeros: Vec<i32>,
}

impl SimdOp for Quantise<'_> {
    type Output = Quantised;

    #[inline(always)]
    fn eval<I: Isa>(self, _: I) -> Quantised {
        // Adding this leaves a small number, rounded, in a float's lowest bits. A cast would not be vectorised.
        const ROUNDER: f32 = 12_582_912.0;
        let (mut bytes, mut scales, mut zeros) = (vec![0; self.input.len()], Vec::new(), Vec::new());
        for (row, bytes) in self.input.chunks_exact(self.width).zip(bytes.chunks_exact_mut(self.width)) {
            let (low, high) = range_with_zero(row);
            // One step short of the range, which rounding the zero may use up.
            let scale = (high - low).max(f32::EPSILON) / 254.0;
            let (zero, steps) = ((-low / scale).ceil(), scale.recip());
            for (byte, value) in bytes.iter_mut().zip(row) {
                *byte = (value * steps + (zero + ROUNDER)).to_bits() as u8;
            }
            scales.push(scale);
            zeros.push(zero as i32);
        }
        Quantised { bytes, scales, zeros }
    }
}

/// rten's `MinMax` is not inlined into its caller, and then makes a call for each vector instruction.
#[inline(always)]
fn range_with_zero(row: &[f32]) -> (f32, f32) {
    const LANES: usize = 16;
    let (blocks, rest) = row.as_chunks::<LANES>();
    let (mut lows, mut highs) = ([0.0_f32; LANES], [0.0_f32; LANES]);
    for block in blocks {
        for lane in 0..LANES {
            lows[lane] = if block[lane] < lows[lane] { block[lane] } else { lows[lane] };
            highs[lane] = if block[lane] > highs[lane] { block[lane] } else { highs[lane] };
        }
    }
    (lows.iter().chain(rest).copied().fold(0.0, f32::min), highs.iter().chain(rest).copied().fold(0.0, f32::max))
}

struct Rescale<'a> {
    sums: &'a [i32],
    token_scales: &'a [f32],
    zeros: &'a [i32],
    layer: &'a Linear,
}

impl SimdOp for Rescale<'_> {
    type Output = Vec<f32>;

    #[inline(always)]
    fn eval<I: Isa>(self, _: I) -> Vec<f32> {
        let (Linear { scales, totals, bias, .. }, mut output) = (self.layer, vec![0.0; self.sums.len()]);
        let rows = output.chunks_exact_mut(bias.len()).zip(self.sums.chunks_exact(bias.len()));
        for ((row, sums), (token_scale, zero)) in rows.zip(self.token_scales.iter().zip(self.zeros)) {
            for ((((value, sum), total), scale), bias) in row.iter_mut().zip(sums).zip(totals).zip(scales).zip(bias) {
                *value = (sum - zero * total) as f32 * token_scale * scale + bias;
            }
        }
        output
    }
}

pub struct LayerNorm {
    pub weight: Vec<f32>,
    pub bias: Vec<f32>,
    pub epsilon: f32,
}

impl LayerNorm {
    /// Adds `change` to `states`, and normalises each row of the sum.
    pub fn add_and_apply(&self, states: &mut [f32], change: &[f32]) {
        let width = self.weight.len();
        for (row, change) in states.chunks_exact_mut(width).zip(change.chunks_exact(width)) {
            row.iter_mut().zip(change).for_each(|(value, change)| *value += change);
            let mean = Sum::new(row).dispatch() / width as f32;
            let variance = SumSquareSub::new(row, mean).dispatch() / width as f32;
            let options = NormalizeOptions {
                pre_scale_bias: mean,
                scale: (variance + self.epsilon).sqrt().recip(),
                element_scale: Some(&self.weight),
                bias: 0.0,
                element_bias: Some(&self.bias),
            };
            Normalize::new_mut(row, options).dispatch();
        }
    }
}

/// Self-attention. Each row of `projected` is a token's query, key and value, each `width` long.
pub fn attend(projected: &[f32], width: usize, heads: usize) -> Result<Vec<f32>> {
    let (gemm, tokens, size) = (GemmExecutor::<f32>::new(), projected.len() / (3 * width), width / heads);
    let (mut scores, mut mixed) = (vec![0.0; tokens * tokens], vec![0.0; tokens * size]);
    let mut output = vec![0.0; tokens * width];
    for head in (0..width).step_by(size) {
        let [query, key, value] = [0, width, 2 * width]
            .map(|part| Matrix::from_slice_with_strides([tokens, size], &projected[part + head..], [3 * width, 1]));
        let scaled = GemmOptions { alpha: (size as f32).sqrt().recip(), ..GemmOptions::default() };
        gemm.gemm(&mut scores, GemmInputA::Unpacked(query?), GemmInputB::Unpacked(key?.transposed()), scaled)?;
        for row in scores.chunks_exact_mut(tokens) {
            Softmax::new_mut(row).dispatch();
        }
        let attention = GemmInputA::Unpacked(Matrix::try_from_data([tokens, tokens], scores.as_slice())?);
        gemm.gemm(&mut mixed, attention, GemmInputB::Unpacked(value?), GemmOptions::default())?;
        for (row, part) in output.chunks_exact_mut(width).zip(mixed.chunks_exact(size)) {
            row[head..head + size].copy_from_slice(part);
        }
    }
    Ok(output)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn eight_bits_give_what_floats_do_in_every_row() {
        let mut random = fastrand::Rng::with_seed(3);
        let (tokens, inputs, outputs) = (70, 1100, 37);
        let mut numbers = |count, shift: f32| (0..count).map(|_| random.f32() - shift).collect::<Vec<_>>();
        let (weight, bias) = (numbers(outputs * inputs, 0.5), numbers(outputs, 0.5));
        let input: Vec<f32> = (0..tokens).flat_map(|row| numbers(inputs, row as f32 / 50.0 - 0.2)).collect();

        let got = Linear::new((weight.clone(), bias.clone())).unwrap().forward(&input).unwrap();

        for (row, got) in input.chunks(inputs).zip(got.chunks(outputs)) {
            for ((weights, bias), got) in weight.chunks(inputs).zip(&bias).zip(got) {
                let exact = row.iter().zip(weights).map(|(one, other)| one * other).sum::<f32>() + bias;
                assert!((got - exact).abs() < 0.3, "{got} for {exact}");
            }
        }
    }
}
