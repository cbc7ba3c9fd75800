# One compliment a line.
compliments-alisa =
    Alisa, you brighten up this chat!
    Your curiosity is contagious, Alisa!
    Alisa, you always ask the best questions!
compliments-bob =
    Bob, everyone can count on you!
    Nothing stays broken with you around, Bob!
    Bob, your jokes get better every day!
stranger = Sorry, I don't talk to strangers.
