//! Splits a server-sent event stream into the data of its events, however its bytes are cut.
//! The crates for this copy each event into a `String`; a relay mostly passes them on untouched.

use std::mem;

use super::ProviderError;
use super::upstream::MAX_ANSWER_BYTES;

#[derive(Default)]
pub struct EventSplitter {
    /// A line whose end has not arrived.
    line: Vec<u8>,
    data: Vec<u8>,
    after_carriage_return: bool,
}

impl EventSplitter {
    pub fn push(
        &mut self,
        mut bytes: &[u8],
        on_event: &mut impl FnMut(&[u8]) -> Result<(), ProviderError>,
    ) -> Result<(), ProviderError> {
        while !bytes.is_empty() {
            if mem::take(&mut self.after_carriage_return) {
                bytes = bytes.strip_prefix(b"\n").unwrap_or(bytes);
            }
            let Some(end) = memchr::memchr2(b'\n', b'\r', bytes) else {
                self.line.extend_from_slice(bytes);
                break;
            };
            // An event that is one whole line needs no copy.
            if self.line.is_empty()
                && self.data.is_empty()
                && let (Some(data), Some(rest)) =
                    (bytes[..end].strip_prefix(b"data:"), bytes[end..].strip_prefix(b"\n\n"))
                && !data.trim_ascii().is_empty()
            {
                on_event(data.trim_ascii())?;
                bytes = rest;
                continue;
            }
            self.after_carriage_return = bytes[end] == b'\r';
            if self.line.is_empty() {
                self.take_line(&bytes[..end], on_event)?;
            } else {
                let mut line = mem::take(&mut self.line);
                line.extend_from_slice(&bytes[..end]);
                self.take_line(&line, on_event)?;
            }
            bytes = &bytes[end + 1..];
        }
        if self.line.len() + self.data.len() > MAX_ANSWER_BYTES {
            return Err(ProviderError::Garbled(format!("an event is longer than {MAX_ANSWER_BYTES} bytes")));
        }
        Ok(())
    }

    /// Some servers close without the blank line after their last event.
    pub fn finish(
        &mut self,
        on_event: &mut impl FnMut(&[u8]) -> Result<(), ProviderError>,
    ) -> Result<(), ProviderError> {
        self.push(b"\n\n\n", on_event)
    }

    fn take_line(
        &mut self,
        line: &[u8],
        on_event: &mut impl FnMut(&[u8]) -> Result<(), ProviderError>,
    ) -> Result<(), ProviderError> {
        if let Some(value) = line.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(line).strip_prefix(b"data:") {
            // The data is JSON, where a space does as well as the standard's line break and keeps it on one line.
            self.data.extend_from_slice(value);
            self.data.push(b' ');
        } else if line.is_empty() && !self.data.trim_ascii().is_empty() {
            on_event(self.data.trim_ascii())?;
            self.data.clear();
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_cut_at_any_byte_gives_the_same_events() {
        let stream =
            ": ping\r\n\r\ndata: {\"a\":\r\ndata: \"ç\"}\r\n\r\nevent: x\ndata:2\n\ndata: 3\r\rdata: [DONE]".as_bytes();
        for cut in 0..=stream.len() {
            let (mut splitter, mut events) = (EventSplitter::default(), Vec::new());
            let mut collect = |data: &[u8]| {
                events.push(String::from_utf8(data.to_vec()).unwrap());
                Ok(())
            };
            splitter.push(&stream[..cut], &mut collect).unwrap();
            splitter.push(&stream[cut..], &mut collect).unwrap();
            splitter.finish(&mut collect).unwrap();
            assert_eq!(events, ["{\"a\":  \"ç\"}", "2", "3", "[DONE]"], "cut at {cut}");
        }
    }
}
