"""Commands on single images, with no database: inspect, fit, locate, ortho and overlay."""
