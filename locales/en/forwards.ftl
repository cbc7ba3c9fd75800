channel-id = That channel's id: { $id }
