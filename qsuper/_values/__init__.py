"""Maps, designs and data: values that are validated once, on construction."""
