//! PFCP (3GPP TS 29.244) messages and reliable delivery.
