"""Roles: the canonical joints of a biped, under Mixamo's names. Each rig's joints are matched to these."""

SIDES = ("Left", "Right")
SPINE = ("Spine", "Spine1", "Spine2")
TRUNK = ("Hips", *SPINE, "Neck", "Head", "HeadTop")
ARM = ("Shoulder", "Arm", "ForeArm", "Hand", "Finger")
LEG = ("UpLeg", "Leg", "Foot", "Toe")
ARMS = tuple(tuple(side + joint for joint in ARM) for side in SIDES)
LEGS = tuple(tuple(side + joint for joint in LEG) for side in SIDES)
LOWER_LIMBS = tuple(limb[-3:] for limb in (*ARMS, *LEGS))  # each limb from its elbow or knee outwards
CHAINS = (TRUNK, *ARMS, *LEGS)
ROLES = tuple(role for chain in CHAINS for role in chain)
# The roles that every avatar must have. The others are optional.
REQUIRED = ("Hips", "Neck", *(side + joint for side in SIDES for joint in (*ARM[1:4], *LEG[:3])))

# Every length in the solvers is for a body whose trunk, from Hips to Neck, is this many metres.
HUMAN_TRUNK = 0.53
