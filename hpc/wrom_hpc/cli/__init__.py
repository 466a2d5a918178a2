"""The `wrom` command. Each module of `commands` is one subcommand, imported when it runs."""
