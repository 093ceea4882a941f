//! A fill's further requests, and the proof that their answers are of the title's version.

use std::ops::Range;

use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING};
use http::{HeaderMap, HeaderValue, Response, StatusCode};

use super::{Fill, Setback, Stream};
use crate::http::ContentRange;
use crate::metrics::OriginFault;
use crate::origin::{Download, full_length};
use crate::proxy::ask::Ask;
use crate::store::{Assembly, FillError, Title};

/// The span that a 206 states, if it starts where `asked` does, stays inside it, and agrees with
/// the body's length.
pub(in crate::proxy) fn honest_span(
    headers: &HeaderMap,
    body: &Download,
    asked: &Range<u64>,
) -> Option<Range<u64>> {
    let span = ContentRange::parse(headers)?.span;
    let length_agrees = body
        .length()
        .is_none_or(|length| length == span.end - span.start);
    (span.start == asked.start && span.end <= asked.end && length_agrees).then_some(span)
}

/// Like [`honest_span`], but for origins that ignore a range's end. A fill stops reading such a
/// body early, so only a length of its own can vouch for it.
pub(in crate::proxy) fn usable_span(
    headers: &HeaderMap,
    body: &Download,
    asked: &Range<u64>,
) -> Option<Range<u64>> {
    let end = body.length().map_or(asked.end, |_| u64::MAX);
    honest_span(headers, body, &(asked.start..end))
}

/// On an immutable route, makes a response of the title's length one of its version, so that
/// clients go on seeing one `ETag`. After a soft purge only the origin's own word counts.
pub(in crate::proxy) fn relax_validators(
    ask: &Ask,
    title: &Title,
    response: &mut Response<Download>,
) {
    let status = response.status();
    let length = match status {
        StatusCode::OK => response.body().length(),
        StatusCode::PARTIAL_CONTENT => {
            ContentRange::parse(response.headers()).and_then(|range| range.length)
        }
        StatusCode::NOT_MODIFIED => title.length(),
        _ => return,
    };
    let applies =
        title.assembly() == Assembly::Sparse && !title.is_doubted() && length == title.length();
    if applies && title.head().lend_validators(status, response.headers_mut()) {
        ask.proxy().metrics.validator_mismatches.inc();
    }
}

impl Fill {
    /// Asks for what the window still lacks.
    pub(super) async fn request(&self) -> Result<Stream, Setback> {
        let wanted = self.window.remaining();
        let mut headers = self.ask.headers_for(&wanted);
        if !self.title.head().headers().contains_key(CONTENT_ENCODING) {
            headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        }
        let fits = |response: &Response<Download>| {
            let length = full_length(response);
            (self.ask.route().rules.immutable && length == self.title.length())
                || (length.is_none_or(|length| Some(length) == self.title.length())
                    && self.title.head().same_version(response.headers()))
        };
        let mut response = self.ask.send_for_more(headers.clone(), &fits).await?;
        // The length is the only check on an origin that reuses a validator, so it is asked for
        // once more. An origin that never states it is taken at its validator's word.
        if response.status().is_success() && full_length(&response).is_none() {
            drop(response);
            response = self.ask.send_for_more(headers, &fits).await?;
        }
        if self.ask.route().rules.immutable {
            relax_validators(&self.ask, &self.title, &mut response);
        }
        let span = self.verify(&response, &wanted)?;
        let (parts, body) = response.into_parts();
        Ok(Stream::new(body, span, parts.status, &parts.headers, true))
    }

    /// The span that a later response holds, if it is of the title's version.
    fn verify(
        &self,
        response: &Response<Download>,
        wanted: &Range<u64>,
    ) -> Result<Range<u64>, Setback> {
        let (headers, body, metrics) = (response.headers(), response.body(), &self.proxy().metrics);
        let own_length = self.title.length().unwrap_or(0);
        let (span, length) = match response.status().as_u16() {
            200 => (Some(0..own_length), body.length()),
            206 => (
                usable_span(headers, body, wanted),
                ContentRange::parse(headers).and_then(|range| range.length),
            ),
            300..400 | 404 | 410 | 416 => return Err(self.changed()),
            408 | 429 | 500.. => return Err(Setback::transient(FillError::Refused)),
            _ => {
                // This client's credentials may be at fault, or S3 may be saying "deleted".
                self.title.doubt();
                return Err(Setback::lasting(FillError::Refused));
            }
        };
        // Without a total, a part that stops early may be the end of a shorter file.
        let may_be_shorter =
            length.is_none() && span.as_ref().is_some_and(|span| span.end < wanted.end);
        if may_be_shorter || length.is_some_and(|length| length != own_length) {
            return Err(self.changed());
        }
        if !self.title.head().same_version(headers) {
            metrics.validator_mismatches.inc();
            return Err(self.changed());
        }
        span.ok_or_else(|| {
            metrics.origin_errors[OriginFault::Protocol].inc();
            Setback::transient(FillError::Broken)
        })
    }

    fn changed(&self) -> Setback {
        if !self.title.is_retired() {
            self.proxy().metrics.version_changes.inc();
        }
        self.proxy().store.retire(&self.title);
        Setback::lasting(FillError::Changed)
    }
}
