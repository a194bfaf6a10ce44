//! IEs that describe traffic.

use crate::codec::{Reader, Result, bits, put_sized, put_some};
use crate::flow::{FlowError, Prefix};
use crate::{TrafficClass, Value};

/// SDF Filter (clause 8.2.5).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SdfFilter {
    /// The text that [`FlowDescription`](crate::flow::FlowDescription) parses.
    pub flow_description: Option<String>,
    /// The IPv4 ToS or IPv6 Traffic Class.
    pub traffic_class: Option<TrafficClass>,
    /// The IPsec Security Parameter Index.
    pub spi: Option<u32>,
    /// The 20-bit IPv6 flow label.
    pub flow_label: Option<u32>,
    /// The SDF Filter ID. Alone, it refers to the filter that another PDR of the session defines.
    pub id: Option<u32>,
}

impl From<&str> for SdfFilter {
    fn from(flow_description: &str) -> Self {
        Self { flow_description: Some(flow_description.to_owned()), ..Self::default() }
    }
}

impl Value for SdfFilter {
    fn decode_value(bytes: &[u8]) -> Result<Self> {
        let mut r = Reader(bytes);
        let [description, class, spi, label, id, ..] = r.bits()?;
        r.take(1)?;
        Ok(Self {
            flow_description: r.sized_if(description)?,
            traffic_class: r.get_if(class)?,
            spi: r.get_if(spi)?,
            flow_label: r.get_if::<[u8; 3]>(label)?.map(|[a, b, c]| u32::from_be_bytes([0, a & 0x0f, b, c])),
            id: r.get_if(id)?,
        })
    }

    fn encode_value(&self, out: &mut Vec<u8>) {
        let Self { flow_description, traffic_class, spi, flow_label, id } = self;
        let present =
            [flow_description.is_some(), traffic_class.is_some(), spi.is_some(), flow_label.is_some(), id.is_some()];
        out.extend([bits(present), 0]);
        if let Some(text) = flow_description {
            put_sized(out, |out| text.encode_value(out));
        }
        put_some(traffic_class, out);
        put_some(spi, out);
        if let Some(label) = flow_label {
            out.extend_from_slice(&(label & 0xf_ffff).to_be_bytes()[1..]);
        }
        put_some(id, out);
    }
}

/// Framed-Route or Framed-IPv6-Route, as RADIUS text: `PREFIX [GATEWAY [METRIC...]]` (RFC 2865, RFC 3162).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FramedRoute(pub String);

impl FramedRoute {
    /// The network behind the UE. A bare address is a host route.
    pub fn prefix(&self) -> Result<Prefix, FlowError> {
        self.0.trim_end_matches('\0').split_ascii_whitespace().next().unwrap_or_default().parse()
    }
}

impl Value for FramedRoute {
    fn decode_value(bytes: &[u8]) -> Result<Self> {
        String::decode_value(bytes).map(Self)
    }

    fn encode_value(&self, out: &mut Vec<u8>) {
        self.0.encode_value(out);
    }
}

/// MAC address (clause 8.2.93). An upper address makes a range of the one beside it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MacAddressFilter {
    /// The source address, or the lowest.
    pub source: Option<[u8; 6]>,
    /// The destination address, or the lowest.
    pub destination: Option<[u8; 6]>,
    /// The highest source address.
    pub upper_source: Option<[u8; 6]>,
    /// The highest destination address.
    pub upper_destination: Option<[u8; 6]>,
}

impl Value for MacAddressFilter {
    fn decode_value(bytes: &[u8]) -> Result<Self> {
        let mut r = Reader(bytes);
        let [source, destination, upper_source, upper_destination, ..] = r.bits()?;
        Ok(Self {
            source: r.get_if(source)?,
            destination: r.get_if(destination)?,
            upper_source: r.get_if(upper_source)?,
            upper_destination: r.get_if(upper_destination)?,
        })
    }

    fn encode_value(&self, out: &mut Vec<u8>) {
        let fields = [self.source, self.destination, self.upper_source, self.upper_destination];
        out.push(bits(fields.map(|field| field.is_some())));
        fields.iter().for_each(|field| put_some(field, out));
    }
}

/// C-TAG or S-TAG (clauses 8.2.94 and 8.2.95). An absent field matches any value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct VlanTag {
    /// Priority Code Point.
    pub pcp: Option<u8>,
    /// Drop Eligible Indicator.
    pub dei: Option<bool>,
    /// The 12-bit VLAN ID.
    pub vid: Option<u16>,
}

impl Value for VlanTag {
    fn decode_value(bytes: &[u8]) -> Result<Self> {
        let mut r = Reader(bytes);
        let [pcp, dei, vid, ..] = r.bits()?;
        let [high, low] = r.array()?;
        Ok(Self {
            pcp: pcp.then_some(high & 7),
            dei: dei.then_some(high & 8 != 0),
            vid: vid.then_some(u16::from_be_bytes([high >> 4, low])),
        })
    }

    fn encode_value(&self, out: &mut Vec<u8>) {
        let [high, low] = self.vid.unwrap_or(0).to_be_bytes();
        let mixed = high << 4 | u8::from(self.dei == Some(true)) << 3 | self.pcp.unwrap_or(0) & 7;
        out.extend([bits([self.pcp.is_some(), self.dei.is_some(), self.vid.is_some()]), mixed, low]);
    }
}

/// PFD Contents (clause 8.2.39). Each list joins the first value and the additional ones.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PfdContents {
    /// Flow descriptions.
    pub flow_descriptions: Vec<String>,
    /// URLs, or regular expressions for them.
    pub urls: Vec<String>,
    /// Domain names, each with the protocol in which to look for it.
    pub domain_names: Vec<(String, Option<String>)>,
    /// Custom PFD Content.
    pub custom: Option<Vec<u8>>,
}

impl Value for PfdContents {
    fn decode_value(bytes: &[u8]) -> Result<Self> {
        let mut r = Reader(bytes);
        let [flow, url, name, custom, protocol, more_flows, more_urls, more_names] = r.bits()?;
        r.take(1)?;
        let mut flow_descriptions = Vec::from_iter(r.sized_if::<String>(flow)?);
        let mut urls = Vec::from_iter(r.sized_if::<String>(url)?);
        let name = r.sized_if::<String>(name)?;
        let custom = custom.then(|| r.sized().map(<[u8]>::to_vec)).transpose()?;
        let protocol = r.sized_if::<String>(protocol)?.filter(|protocol| !protocol.is_empty());
        let mut domain_names = Vec::from_iter(name.map(|name| (name, protocol)));
        let mut list = |present: bool| -> Result<Vec<String>> {
            let mut list = Reader(if present { r.sized()? } else { &[] });
            std::iter::from_fn(|| list.sized_if(!list.0.is_empty()).transpose()).collect()
        };
        flow_descriptions.extend(list(more_flows)?);
        urls.extend(list(more_urls)?);
        let mut names = list(more_names)?.into_iter();
        while let Some(name) = names.next() {
            domain_names.push((name, names.next().filter(|protocol| !protocol.is_empty())));
        }
        Ok(Self { flow_descriptions, urls, domain_names, custom })
    }

    fn encode_value(&self, out: &mut Vec<u8>) {
        fn put(out: &mut Vec<u8>, field: &[u8]) {
            put_sized(out, |out| out.extend_from_slice(field));
        }
        let Self { flow_descriptions: flows, urls, domain_names: names, custom } = self;
        let firsts = [
            flows.first().map(String::as_bytes),
            urls.first().map(String::as_bytes),
            names.first().map(|(name, _)| name.as_bytes()),
            custom.as_deref(),
            names.first().and_then(|(_, protocol)| protocol.as_ref()).map(String::as_bytes),
        ];
        let more = [flows.len() > 1, urls.len() > 1, names.len() > 1];
        out.extend([bits(firsts.map(|field| field.is_some())) | bits(more) << 5, 0]);
        firsts.into_iter().flatten().for_each(|field| put(out, field));
        for list in [flows, urls].into_iter().filter(|list| list.len() > 1) {
            put_sized(out, |out| list[1..].iter().for_each(|text| put(out, text.as_bytes())));
        }
        if names.len() > 1 {
            put_sized(out, |out| {
                for (name, protocol) in &names[1..] {
                    put(out, name.as_bytes());
                    put(out, protocol.as_deref().unwrap_or_default().as_bytes());
                }
            });
        }
    }
}
