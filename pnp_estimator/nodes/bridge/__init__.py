"""The bridge: it turns a rig's own topics into samples."""
