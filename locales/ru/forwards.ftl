channel-id = Id этого канала: { $id }
