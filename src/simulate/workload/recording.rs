//! Collects the requests of all plays into one trace.

use std::ops::Range;

use foldhash::HashMap;

use crate::policy::Beginning;
use crate::simulate::renditions;
use crate::simulate::trace::{Request, Trace};

/// What one of a generated trace's titles stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Object {
    /// A title in one file. The standing ones come first, from the most popular before any shift.
    Title(u32),
    /// A piece of the title `stream`; the first is at position 0.
    Segment {
        stream: u32,
        position: u64,
    },
    Small(u32),
}

impl Object {
    /// A URL path that tells its kind, and a segment's stream and position.
    pub fn path(self) -> String {
        match self {
            Object::Title(title) => format!("/titles/{title}.mp4"),
            Object::Segment { stream, position } => format!("/streams/{stream}/{position}.m4s"),
            Object::Small(number) => format!("/covers/{number}.jpg"),
        }
    }
}

/// A trace, and what only its generator knows.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Generated {
    pub trace: Trace,
    /// One for each of the trace's lengths.
    pub objects: Vec<Object>,
    /// One for each of the trace's requests. Every play has a viewer of its own, counted from 1.
    pub viewers: Vec<u32>,
}

#[derive(Default)]
pub struct Recording {
    generated: Generated,
    numbers: HashMap<Object, u32>,
    requests: Vec<(Request, u32)>,
    viewer: u32,
}

impl Recording {
    pub fn next_viewer(&mut self) {
        self.viewer += 1;
    }

    pub fn add(
        &mut self,
        time: f64,
        object: Object,
        length: u64,
        span: Range<u64>,
        beginning: Beginning,
    ) {
        let title = *self.numbers.entry(object).or_insert_with(|| {
            self.generated.trace.lengths.push(length);
            self.generated.objects.push(object);
            self.generated.objects.len() as u32 - 1
        });
        let request = Request {
            time,
            title,
            offset: span.start,
            bytes: span.end - span.start,
            beginning,
        };
        self.requests.push((request, self.viewer));
    }

    pub fn finish(mut self) -> Generated {
        self.requests.sort_by(|a, b| a.0.time.total_cmp(&b.0.time));
        (self.generated.trace.requests, self.generated.viewers) = self.requests.into_iter().unzip();
        let name = |object: &Object| match *object {
            Object::Segment { stream, position } => Some((stream.into(), position)),
            _ => None,
        };
        let names: Vec<_> = self.generated.objects.iter().map(name).collect();
        renditions::join(&mut self.generated.trace, &names);
        self.generated
    }
}
