command-dice = Roll a die: 6 wins
command-basketball = Shoot a basket
command-top = This group's ten best
top-title = The best in this group:
top-empty = Nobody has played here yet. Try /dice!
top-line = { $place }. { $name } — { $wins } { $wins ->
        [one] win
       *[other] wins
    }, { $throws } { $throws ->
        [one] throw
       *[other] throws
    }
